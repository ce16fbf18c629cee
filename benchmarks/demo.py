"""Fits a logistic regression to the Wisconsin breast cancer data that scikit-learn ships, with and without Hessians."""

import jax

import hessagd
from benchmarks.problems.workloads import cancer


def main():
    jax.config.update("jax_enable_x64", True)
    loss, start = cancer()
    lazy, without = (hessagd.minimize_critical(loss, start, tol=1e-5, max_hessians=cap) for cap in (None, 0))
    print(__doc__, lazy, f"{'':16}{'gradients':>10}{'Hessians':>10}{'value':>14}", sep="\n\n")
    for name, result in (("lazy Hessians", lazy), ("no Hessians", without)):
        print(f"{name:16}{result.n_grad:>10}{result.n_hess:>10}{float(result.value):>14.8f}")
    raise SystemExit(not (lazy.success and lazy.n_grad < without.n_grad))


if __name__ == "__main__":
    main()
