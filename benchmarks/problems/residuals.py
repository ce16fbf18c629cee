"""Least-squares problems.

Each returns (residuals, start): the cost is half the sum of squares. Use float64.

Those on real data take the folder that holds it.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.posteriors import load


def _nist(folder, name):
    y, x = np.loadtxt((Path(folder) / f"{name}.dat").read_text().splitlines()[60:]).T
    return x, y


def mobility(folder):
    """Semiconductors: NIST's Thurber, a ratio of cubics, from far off; 37 residuals, d = 7."""
    x, y = _nist(folder, "Thurber")

    def residuals(b):
        return jnp.polyval(b[3::-1], x) / (1 + x * jnp.polyval(b[:3:-1], x)) - y

    return residuals, jnp.array([1000, 1000, 400, 40, 0.7, 0.3, 0.03])


def el_nino(folder):
    """Climate: NIST's ENSO, three cycles and large residuals; 168 residuals, d = 9."""
    month, y = _nist(folder, "ENSO")

    def wave(period, cos, sin):
        return cos * jnp.cos(2 * np.pi * month / period) + sin * jnp.sin(2 * np.pi * month / period)

    return lambda b: b[0] + wave(12, *b[1:3]) + wave(*b[3:6]) + wave(*b[6:]) - y, jnp.array(
        [11, 3, 0.5, 40, -0.7, -1.3, 25, -0.3, 1.4]
    )


def pelts(folder):
    """Ecology: predator-prey equations for 21 years of hare and lynx pelts; 42 residuals, d = 6."""
    data, steps = load(folder, "hudson_lynx_hare"), 40
    seen = np.log(np.vstack([data["y_init"], data["y"]]))

    def residuals(p):
        def growth(z):
            return jnp.stack([p[0] - p[1] * jnp.exp(z[1]), p[3] * jnp.exp(z[0]) - p[2]])

        _, path = jax.lax.scan(
            lambda z, _: (z + growth(z + growth(z) / (2 * steps)) / steps, z),
            p[4:],
            length=20 * steps + 1,
        )
        return (path[::steps] - seen).ravel()

    return residuals, jnp.array([0.6, 0.03, 0.7, 0.03, *seen[0]])


def spectrum():
    """Spectroscopy: ten overlapping pseudo-Voigt peaks on a slope; 4,000 residuals, d = 42.

    The units are raw.
    """
    rng, energy = np.random.default_rng(0), np.linspace(400, 1800, 4000)
    peaks = np.c_[
        rng.uniform(2e3, 3e4, 10),
        np.linspace(520, 1680, 10) + rng.normal(0, 25, 10),
        rng.uniform(18, 45, 10),
        rng.uniform(0.2, 0.8, 10),
    ]

    def counts(p):
        height, centre, width, mix = p[2:].reshape(10, 4).T[:, :, None]
        z = ((energy - centre) / width) ** 2
        return (
            p[0]
            + p[1] * energy
            + jnp.sum(height * (mix / (1 + z) + (1 - mix) * jnp.exp(-np.log(2) * z)), 0)
        )

    seen = rng.poisson(np.asarray(counts(np.r_[900, 0.4, peaks.ravel()]))).astype(float)
    centres = peaks[:, 1] + rng.normal(0, 6, 10)
    guess = np.c_[
        np.interp(centres, energy, seen) - 1000, centres, np.full(10, 30), np.full(10, 0.5)
    ]
    return lambda p: (counts(p) - seen) / np.sqrt(seen), jnp.asarray(np.r_[1000, 0, guess.ravel()])


def stars():
    """Astronomy: 30 stars with one Moffat profile on a 96 x 96 image; 9,216 residuals, d = 93."""
    rng, pixel = np.random.default_rng(1), np.arange(96.0)
    truth = np.c_[rng.uniform(4, 92, (30, 2)), rng.uniform(300, 5000, 30)]

    def image(p):
        row, column, flux = p[3:].reshape(30, 3).T[:, :, None, None]
        spread = ((pixel[:, None] - row) ** 2 + (pixel - column) ** 2) / p[1] ** 2
        return p[0] + jnp.sum(flux * jnp.exp(-p[2] * jnp.log1p(spread)), 0)

    seen = rng.poisson(np.asarray(image(np.r_[100, 2.5, 2.2, truth.ravel()]))).astype(float)
    guess = np.c_[truth[:, :2] + rng.normal(0, 0.4, (30, 2)), np.full(30, 2000)]
    return lambda p: ((image(p) - seen) / np.sqrt(seen)).ravel(), jnp.asarray(
        np.r_[90, 2, 2, guess.ravel()]
    )


def read_poses(folder):
    """The poses, and for each edge its two ends, what was seen, and the roots of its weights."""
    rows = [line.split() for line in (Path(folder) / "M3500.g2o").read_text().splitlines()]
    poses = np.array([row[2:] for row in rows if row[0] == "VERTEX_SE2"], float)
    edges = np.array([row[1:] for row in rows if row[0] == "EDGE_SE2"], float)
    return poses, edges[:, :2].astype(int), edges[:, 2:5], np.sqrt(edges[:, [5, 8, 10]])


def pose_graph(folder):
    """Robotics: 3,500 planar poses, odometry and loop closures; 16,362 residuals, d = 10,500."""
    poses, ends, seen, weights = read_poses(folder)
    i, j = ends.T

    def residuals(x):
        pose = x.reshape(-1, 3)
        (dx, dy, turn), cos, sin = (pose[j] - pose[i]).T, jnp.cos(pose[i, 2]), jnp.sin(pose[i, 2])
        slip = turn - seen[:, 2]
        errors = [
            cos * dx + sin * dy - seen[:, 0],
            cos * dy - sin * dx - seen[:, 1],
            jnp.arctan2(jnp.sin(slip), jnp.cos(slip)),
        ]
        return jnp.concatenate([(weights * jnp.stack(errors, 1)).ravel(), pose[0] - poses[0]])

    return residuals, jnp.asarray(poses.ravel())


def read_tracks(folder):
    """The lens, each camera's pose, the points, and each sighting's camera, point and pixel."""
    raw, offset, tables = (Path(folder) / "problem_01.bin").read_bytes(), 34, []
    for fields in ("<i4, (3,3)<f4, 3<f4", "<i4, 3<f4", "<i4, <i4, 2<f4"):
        tables.append(
            np.frombuffer(
                raw, np.dtype(fields), np.frombuffer(raw, "<i4", 1, offset)[0], offset + 4
            )
        )
        offset += 4 + tables[-1].nbytes
    cameras, points, marks = (
        np.sort(tables[0], order="f0"),
        np.sort(tables[1], order="f0"),
        tables[2],
    )
    marks = marks[np.isin(marks["f0"], cameras["f0"]) & np.isin(marks["f1"], points["f0"])]
    left, _, right = np.linalg.svd(cameras["f1"].astype(float).transpose(0, 2, 1))
    lens = np.frombuffer(raw, "<f4", 5, 2).astype(float)
    seen_by, seen_of = (
        np.searchsorted(cameras["f0"], marks["f0"]),
        np.searchsorted(points["f0"], marks["f1"]),
    )
    return (
        lens,
        left @ right,
        cameras["f2"].astype(float),
        points["f1"].astype(float),
        seen_by,
        seen_of,
        marks["f2"].astype(float),
    )


def shaken(tracks):
    """The file's cameras and points are nearly optimal.

    This moves them, as a first reconstruction would leave them.
    """
    lens, rotations, shifts, points, *sightings = tracks
    rng, size = np.random.default_rng(0), 0.01 * points.std()
    return (
        lens,
        rotations,
        shifts + size * rng.normal(size=shifts.shape),
        points + size * rng.normal(size=points.shape),
        *sightings,
    )


def camera_track(folder):
    """Film: bundle adjustment of 333 frames.

    The scene's position and scale are free, so seven directions are flat.
    """
    (focal, *centre, k1, k2), rotations, shifts, points, camera, point, pixels = shaken(
        read_tracks(folder)
    )

    def residuals(x):
        pose, where = (
            x[: 6 * len(shifts)].reshape(-1, 6)[camera],
            x[6 * len(shifts) :].reshape(-1, 3)[point],
        )
        ray, turn = (
            jnp.sum(rotations[camera] * where[:, None], 2),
            pose[:, :3],
        )  # a Cayley vector turns the ray further
        across = jnp.cross(turn, ray)
        ray = (
            ray
            + 2 * (across + jnp.cross(turn, across)) / (1 + jnp.sum(turn**2, 1, keepdims=True))
            + pose[:, 3:]
        )
        flat = ray[:, :2] / ray[:, 2:]
        radius = jnp.sum(flat**2, 1, keepdims=True)
        return (
            focal * flat * (1 + k1 * radius + k2 * radius**2) + np.array(centre) - pixels
        ).ravel()

    return residuals, jnp.asarray(np.r_[np.c_[0 * shifts, shifts].ravel(), points.ravel()])


DENSE = [mobility, el_nino, pelts, spectrum, stars]
SPARSE = [pose_graph, camera_track]


def rough_peaks(number=40, seed=0):
    """Three overlapping Gaussians with bounds.

    Returns residuals(p, seen), the bounds, and (start, seen, truth)s.
    """
    rng, t = np.random.default_rng(seed), np.linspace(0, 10, 300)

    def residuals(p, seen):
        height, centre, width = p[1:].reshape(3, 3, 1)
        return p[0] + jnp.sum(height * jnp.exp(-(((t - centre) / width) ** 2) / 2), 0) - seen

    fits = []
    for _ in range(number):
        truth = np.r_[
            1, rng.uniform(2, 10, 3), rng.normal([3.5, 5, 6.5], 0.2), rng.uniform(0.3, 0.7, 3)
        ]
        seen = np.asarray(residuals(truth, 0)) + 0.1 * rng.normal(size=t.size)
        fits.append(
            (
                np.r_[
                    0.1,
                    rng.uniform(1, 15, 3),
                    rng.normal([3.5, 5, 6.5], 0.7),
                    rng.uniform(0.3, 2, 3),
                ],
                seen,
                truth,
            )
        )
    return (
        residuals,
        (np.r_[np.zeros(7), np.full(3, 0.01)], np.r_[np.full(4, np.inf), np.full(6, 10)]),
        fits,
    )


def michaelis_menten():
    """The treated cells of Treloar's puromycin data (Bates and Watts, 1988), starting at ones."""
    concentration = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
    rate = np.array([76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200.0])
    return lambda p: p[0] * concentration / (p[1] + concentration) - rate, jnp.ones(2)
