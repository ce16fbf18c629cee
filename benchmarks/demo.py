"""Fits softmax regression to the UCI handwritten digits that scikit-learn ships, and prints the result."""

import jax

import hessagd
from benchmarks.problems.workloads import digits


def main():
    jax.config.update("jax_enable_x64", True)
    loss, start = digits()
    result = hessagd.minimize_critical(loss, start, tol=1e-5, progress=True)
    print(result)
    raise SystemExit(not result.success)


if __name__ == "__main__":
    main()
