"""NIST's Statistical Reference Datasets for nonlinear regression, from a folder of .dat files.

Credit for the data belongs to NIST and to the authors that each file names.
"""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np


def _saturation(b, x):
    return b[0] * (1 - jnp.exp(-b[1] * x))


def _chwirut(b, x):
    return jnp.exp(-b[0] * x) / (b[1] + b[2] * x)


def _enso(b, x):
    waves = [(12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])]
    return b[0] + sum(
        c * jnp.cos(2 * jnp.pi * x / t) + s * jnp.sin(2 * jnp.pi * x / t) for t, c, s in waves
    )


def _gauss(b, x):
    return b[0] * jnp.exp(-b[1] * x) + sum(
        b[i] * jnp.exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5)
    )


def _lanczos(b, x):
    return sum(b[i] * jnp.exp(-b[i + 1] * x) for i in (0, 2, 4))


def _rational(b, x):
    degree = len(b) // 2
    return sum(b[i] * x**i for i in range(degree + 1)) / (
        1 + sum(b[degree + i] * x**i for i in range(1, degree + 1))
    )


_MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, temperature: b[0] - b[1] * x * jnp.exp(-b[2] * temperature),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / jnp.pi,
    "Thurber": _rational,
}
# The parameters of terms that may change places without changing the model.
_SYMMETRIC_TERMS = {
    _enso: [(3, 4, 5), (6, 7, 8)],
    _gauss: [(2, 3, 4), (5, 6, 7)],
    _lanczos: [(0, 1), (2, 3), (4, 5)],
    _MODELS["MGH17"]: [(1, 3), (2, 4)],
}
_FIRST_DATA_LINE = 61


class Fit(NamedTuple):
    name: str
    residuals: object
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray | None = None  # the certified standard deviations

    def sum_of_squares(self):
        return lambda b: jnp.sum(self.residuals(b) ** 2)

    def digits(self, found):
        """The digits on which the worst parameter agrees, with symmetric terms relabelled."""
        terms = _SYMMETRIC_TERMS.get(_MODELS[self.name], [])
        errors = []
        for order in itertools.permutations(terms):
            relabelled = np.array(found)
            relabelled[list(sum(terms, ()))] = relabelled[list(sum(order, ()))]
            errors.append(np.max(np.abs(relabelled / self.certified - 1)))
        return float(-np.log10(np.clip(np.nan_to_num(min(errors), nan=1.0), 1e-11, 1)))


def _read(path):
    lines = path.read_text().splitlines()
    table = np.array(
        [line.split("=")[1].split() for line in lines if re.match(r"\s*b\d+\s*=", line)], float
    )
    y, *predictors = jnp.asarray(np.loadtxt(lines[_FIRST_DATA_LINE - 1 :]).T)
    y, model = jnp.log(y) if path.stem == "Nelson" else y, _MODELS[path.stem]
    return Fit(
        path.stem, lambda b: model(b, *predictors) - y, table[:, :2].T, table[:, 2], table[:, 3]
    )


def fits(folder):
    paths = [Path(folder) / f"{name}.dat" for name in _MODELS]
    if missing := [path.name for path in paths if not path.is_file()]:
        raise SystemExit(
            f"{folder} lacks {len(missing)} of NIST's {len(paths)} files, such as {missing[0]}."
        )
    return [_read(path) for path in paths]
