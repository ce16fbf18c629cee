"""`least_squares` beside Levenberg-Marquardt in SciPy, Optimistix and GTSAM, all by default.

A time counts if the cost is within 1e-6 of the lowest that any solver reached. Peers get a jitted
Jacobian.
"""

import math
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import scipy.optimize
import threadpoolctl

import hessagd
from benchmarks import harness, overview
from benchmarks.problems import curves, nist, residuals
from benchmarks.solvers import optimistix_lm
from hessagd._benchmark import timing

PARTS = ["dense", "sparse", "first", "starts"]
EAGER = "a Jacobian at every step"


def load(name, options):
    folders = {"mobility": options.nist, "el_nino": options.nist, "pelts": options.posteriors}
    folders |= dict.fromkeys(["pose_graph", "camera_track"], options.graphs)
    return getattr(residuals, name)(*[folders[name]] if name in folders else [])


def ours(function, **options):
    return lambda x: float(hessagd.least_squares(function, x, **options).value)


def with_scipy(function, method):
    """With programs of its own, so that its first call compiles them."""
    values, jacobian = jax.jit(lambda x: function(x)), jax.jit(jax.jacfwd(function))

    def solve(x):
        return scipy.optimize.least_squares(values, np.asarray(x), jacobian, method=method).cost

    solve.runs_on_host = True
    return solve


def with_optimistix(function):
    solve = jax.jit(lambda x: (function(optimistix_lm(function, x)) ** 2).sum() / 2)
    return lambda x: float(solve(x))


def with_gtsam(name, folder):
    """The graph is built outside the timing."""
    import gtsam  # noqa: PLC0415 (it is installed apart)

    graph, values, noise = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel
    if name == "pose_graph":
        poses, ends, seen, weights = residuals.read_poses(folder)
        for key, pose in enumerate(poses):
            values.insert(key, gtsam.Pose2(*pose))
        for (i, j), move, weight in zip(ends.tolist(), seen, weights, strict=True):
            graph.add(
                gtsam.BetweenFactorPose2(
                    i, j, gtsam.Pose2(*move), noise.Diagonal.Sigmas(1 / weight)
                )
            )
        graph.add(gtsam.PriorFactorPose2(0, gtsam.Pose2(*poses[0]), noise.Unit.Create(3)))
    else:
        (focal, *rest), rotations, shifts, points, *sightings = residuals.shaken(
            residuals.read_tracks(folder)
        )
        lens = gtsam.Cal3DS2(focal, focal, 0, *rest, 0, 0)
        for key, (rotation, shift) in enumerate(zip(rotations, shifts, strict=True)):
            values.insert(key, gtsam.Pose3(gtsam.Rot3(rotation), shift).inverse())
        for key, point in enumerate(points, len(shifts)):
            values.insert(key, point)
        for camera, point, pixel in zip(*sightings, strict=True):
            graph.add(
                gtsam.GenericProjectionFactorCal3DS2(
                    pixel, noise.Unit.Create(2), camera, len(shifts) + point, lens
                )
            )
    return lambda _: graph.error(gtsam.LevenbergMarquardtOptimizer(graph, values).optimize())


def compared(table, problems, peers, options, closeness):
    everyone, rows, races = [], [], []
    for name in problems:
        function, start = load(name, options)
        function = jax.jit(function)
        solvers = {
            "hessagd": ours(function),
            EAGER: ours(function, method=hessagd.Adaptive(hessian_cost=1)),
        }
        runs = {}
        for key, solve in (solvers | peers(name, function)).items():
            with threadpoolctl.threadpool_limits(1 if hasattr(solve, "runs_on_host") else None):
                first_call = timing.timed(solve, start)[1]
                runs[key] = *timing.quickest(solve, start), first_call
        lowest, result = (
            min(run[0] for run in runs.values()),
            hessagd.least_squares(function, start),
        )
        times = {
            key: overview.Times(*(seconds if cost <= lowest * (1 + closeness) else [math.inf] * 2))
            for key, (cost, *seconds) in runs.items()
        }
        everyone.append(
            [name, *(1e3 * t.warm for t in times.values()), result.n_grad, result.n_hess, lowest]
        )
        own, eager = times.pop("hessagd"), times.pop(EAGER)
        race = overview.Race(own, times)
        races.append(race)
        ratios = race.warm, race.first_call, own.warm / eager.warm
        rows.append([name, 1e3 * own.warm, race.fastest_peer, *ratios])
    harness.print_table(["warm ms", *runs, "gradients", "Jacobians", "cost"], everyone)
    harness.print_table(
        ["problem", "our ms", "fastest peer", "warm", "first call", f"over {EAGER}"], rows, table
    )
    overview.record(table, races)
    return everyone


def dense(options):
    def peers(_, function):
        return {f"SciPy {m}": with_scipy(function, m) for m in ("lm", "trf")} | {
            "Optimistix LM": with_optimistix(function)
        }

    return compared(
        "squares_dense", [problem.__name__ for problem in residuals.DENSE], peers, options, 1e-6
    )


def sparse(options):
    """GTSAM measures a pose's error in its own chart, which moves the cost in the fourth digit."""
    return compared(
        "squares_sparse",
        ["pose_graph", "camera_track"],
        lambda name, _: {"GTSAM": with_gtsam(name, options.graphs)},
        options,
        1e-3,
    )


def first(options):
    def seconds(*which):
        command = [
            sys.executable,
            "-m",
            "benchmarks.least_squares",
            *sys.argv[1:],
            "--once",
            *which,
        ]
        return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)

    names = [problem.__name__ for problem in residuals.DENSE]
    rows = [
        [name, *(t := [seconds(name, solver) for solver in ("hessagd", "trf")]), t[0] / t[1]]
        for name in names
    ]
    note = f"Over SciPy: {harness.spread(row[-1] for row in rows)}."
    harness.print_table(["first call, s", "hessagd", "SciPy trf", "ratio"], rows, note=note)
    return rows


def starts(options):
    def fitted(function, start, args=(), **bounds):
        jacobian = jacobians.setdefault(function, jax.jit(jax.jacfwd(function)))
        theirs = scipy.optimize.least_squares(function, start, jacobian, args=args, **bounds)
        return hessagd.least_squares(function, start, args, **bounds).x, theirs.x

    jacobians, digits, deviations = {}, [], []
    for fit in nist.fits(options.nist):
        function = jax.jit(fit.residuals)
        digits += [list(map(fit.digits, fitted(function, start))) for start in fit.starts]
        for start in fit.starts:
            std = hessagd.least_squares(function, start, errors="scaled").errors.std
            deviations.append(np.max(abs(np.sort(std) / np.sort(fit.deviations) - 1)) < 1e-3)
    note = (
        f"NIST's standard deviations are matched to three digits in {sum(deviations)} of "
        f"{len(deviations)} fits."
    )
    rows = [
        [f"NIST, to {n} digits", len(digits), *np.sum(np.array(digits) >= n, axis=0)]
        for n in (4, 6)
    ]

    def are_good(function, fits, **bounds):
        function = jax.jit(function)
        return [
            [
                np.sum(function(x, seen) ** 2) <= np.sum(function(truth, seen) ** 2)
                for x in fitted(function, np.array(start), (seen,), **bounds)
            ]
            for start, seen, truth in fits
        ]

    function, bounds, fits = residuals.rough_peaks(120)
    good = are_good(function, fits, bounds=bounds)
    rows.append(["overlapping peaks, as good as the truth", len(good), *np.sum(good, axis=0)])
    good = []
    for curve in curves.CURVES.values():
        truths, data = curve.drawn(100)
        good += are_good(
            lambda *at, c=curve: c.residuals(*at),
            zip([curve.start] * 100, data, truths, strict=True),
        )
    rows.append(["everyday curves, as good as the truth", len(good), *np.sum(good, axis=0)])
    harness.print_table(
        ["from rough starts", "fits", "hessagd", "SciPy trf"], rows, "squares_starts", note
    )
    return rows


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("nist", type=Path, help="the folder of NIST's .dat files")
    parser.add_argument("posteriors", type=Path, help="that of posteriordb's data")
    parser.add_argument("graphs", type=Path, help="that of M3500.g2o and problem_01.bin")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--once", nargs=2, metavar=("PROBLEM", "SOLVER"), help="print the time of one first call"
    )
    options = harness.start(parser)
    if options.once:
        (function, start), solver = load(options.once[0], options), options.once[1]
        with threadpoolctl.threadpool_limits(None if solver == "hessagd" else 1):
            began = time.perf_counter()
            (ours(function) if solver == "hessagd" else with_scipy(jax.jit(function), solver))(
                start
            )
            print(time.perf_counter() - began)
        return
    harness.save(
        options, "least_squares", **{part: globals()[part](options) for part in options.parts}
    )


if __name__ == "__main__":
    main()
