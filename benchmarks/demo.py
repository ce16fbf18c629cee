"""A logistic regression on the raw Wisconsin breast cancer data, with Hessians and without.

The slopes have a Gaussian prior, so there is one minimum.
"""

import jax
import jax.numpy as jnp
from sklearn.datasets import load_breast_cancer

import hessagd


def loss(p, features, benign):
    logit = p["intercept"] + features @ p["slopes"]
    return jnp.sum(jnp.logaddexp(0, logit) - benign * logit) + jnp.sum((p["slopes"] / 10) ** 2) / 2


def main():
    jax.config.update("jax_enable_x64", True)
    start, data = {"intercept": 0.0, "slopes": jnp.zeros(30)}, load_breast_cancer(return_X_y=True)
    lazy = hessagd.minimize_critical(loss, start, data)
    without = hessagd.minimize_critical(loss, start, data, max_hessians=0)
    print(
        __doc__.strip(), lazy, f"{'':16}{'gradients':>10}{'Hessians':>10}{'value':>14}", sep="\n\n"
    )
    for name, result in (("default options", lazy), ("no Hessians", without)):
        print(f"{name:16}{result.n_grad:>10}{result.n_hess:>10}{float(result.value):>14.8f}")
    raise SystemExit(not (lazy.success and without.success and lazy.n_grad < without.n_grad))


if __name__ == "__main__":
    main()
