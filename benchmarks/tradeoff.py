"""The paper's trade-off, measured: gradients against n_H, against eps and, with finite differences, against d.

The problem is sum cos(x_i) + kappa/2 |U x|^2, whose constants are known. Each slope is a least-squares fit in log
scale, and stands beside the exponent of the method's worst-case bound.
"""

import functools
import math

import numpy as np

from benchmarks import figures, harness
from benchmarks.baselines import cubic_newton
from benchmarks.problems.cosines import Cosines, objective
from hessagd import Adaptive, Certified, minimize_critical

KAPPA = 1e4
MAX_GRADS = 20_000_000
#: The exponents of each method's bound on gradients, in n_H, in 1/eps and in d. None where it has no such bound.
EXPONENTS = {
    "Certified(polylog=False)": (-1 / 2, 9 / 4, 1 / 3),
    "Adaptive(memory=0)": (None, None, None),
    "Adaptive()": (None, None, None),
    "restarted AGD, no Hessian": (0, 7 / 4, 0),
    "cubic Newton": (None, 3 / 2, 1),
    "lazy cubic Newton": (-2, 3, 1 / 2),
}


def _cubic(problem, tol, period, differences):
    stiffness, size = problem.stiffness, problem.start.size

    def gradient(x):
        return stiffness @ x - np.sin(x)

    def hessian(x):
        if not differences:
            return stiffness - np.diag(np.cos(x))
        columns = np.array([gradient(x + step) - gradient(x - step) for step in 1e-5 * np.eye(size)]) / 2e-5
        return (columns + columns.T) / 2

    return cubic_newton(gradient, hessian, problem.start, tol, 1.0, MAX_GRADS, period, 2 * size * differences)


def run(method, problem, tol, n_H, differences=False):
    """One method under a budget of n_H Hessians. Cubic Newton has no such dial, and takes what it needs."""
    if method == "cubic Newton":
        return _cubic(problem, tol, 1, differences)
    if method == "lazy cubic Newton":
        if differences:
            return _cubic(problem, tol, problem.start.size, True)
        # Its bound is N sqrt(period) steps, so n_H Hessians need a period of (N / n_H)^2.
        period = math.ceil((problem.gap / tol**1.5 / n_H) ** 2)
        return _cubic(problem, tol, period, False)
    options = {
        "tol": tol,
        "max_grads": MAX_GRADS,
        "max_hessians": n_H,
        "hessian": "finite_difference" if differences else "exact",
    }
    if method.startswith("Adaptive"):
        options["method"] = Adaptive(memory=0) if "memory" in method else Adaptive()
    else:
        options["method"] = Certified(L2=1, gap=problem.gap, L1=problem.L1, polylog=False)
    if method.startswith("restarted"):
        options |= {"max_hessians": 0, "hessian": "exact"}
    return minimize_critical(objective, problem.start, problem.factor, **options)


def sweep(settings, experiment):
    """For each method, its gradients and Hessians at each setting, and the slope of its gradients."""
    curves = {}
    for method in EXPONENTS:
        runs = [experiment(method, setting) for setting in settings]
        gradients = np.array([run.n_grad if run.success else np.nan for run in runs], float)
        solved = np.isfinite(gradients)
        slope = np.polyfit(np.log(settings)[solved], np.log(gradients[solved]), 1)[0] if solved.sum() > 1 else np.nan
        curves[method] = {
            "gradients": gradients.tolist(),
            "hessians": [run.n_hess for run in runs],
            "slope": round(float(slope), 2) + 0.0,
        }
    return {"settings": settings, "curves": curves}


def main():
    options = harness.start(harness.parser(__doc__))
    make = functools.partial(Cosines.make, kappa=KAPPA)
    small = make(10)
    sweeps = {
        "Hessian budget n_H (eps = 1e-2)": sweep([4**k for k in range(2, 8)], lambda m, n_H: run(m, small, 1e-2, n_H)),
        "1 / eps (n_H = 4,096)": sweep(
            [10 ** (k / 2) for k in range(2, 8)], lambda m, inverse: run(m, small, 1 / inverse, 4096)
        ),
        "d (finite differences, eps = 1e-3)": sweep(
            [4, 8, 16, 32, 64, 128], lambda m, d: run(m, make(d), 1e-3, None, True)
        ),
    }
    rows = []
    for method, exponents in EXPONENTS.items():
        slopes = [result["curves"][method]["slope"] for result in sweeps.values()]
        bounds = ["none" if exponent is None else f"{exponent:.2f}" for exponent in exponents]
        rows.append([method, *(f"{slope:.2f} ({bound})" for slope, bound in zip(slopes, bounds, strict=True))])
    harness.print_table(["slope (bound) of gradients against", *sweeps], rows)
    figures.slopes(sweeps, EXPONENTS, options.output / "tradeoff.png")
    harness.save(options, "tradeoff", sweeps=sweeps)


if __name__ == "__main__":
    main()
