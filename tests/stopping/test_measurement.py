"""How the final test measures the decrement: by a whole Hessian, a factor or Lanczos's method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hessagd import minimize_critical
from tests.helpers import with_spectrum

SIZE = 400
SEEN = np.sin(np.arange(SIZE) / 30)


def chain(x):
    return 1e4 * jnp.sum(jnp.diff(x) ** 2) + jnp.sum(jnp.cosh(x - SEEN[: x.size]))


@pytest.mark.parametrize("wrap", [lambda solve: solve, jax.jit], ids=["plain", "jit"])
def test_with_some_dozens_of_variables_a_flat_direction_is_seen(wrap):
    """The gradient never leads along it, so Lanczos's method would not find it."""
    matrix = with_spectrum([0, *np.linspace(1, 3, 59)])

    def bowl(x):
        return x @ matrix @ x / 2 - jnp.sum(matrix @ x)

    result = wrap(lambda x: minimize_critical(bowl, x))(np.zeros(60))
    assert result.success
    assert "singular" in result.message


def test_a_sparse_run_is_tested_with_a_few_products():
    tested = minimize_critical(chain, np.zeros(SIZE), hessian="sparse")
    untested = minimize_critical(chain, np.zeros(SIZE), hessian="sparse", tol=1e-6)
    assert tested.success
    assert 0 < tested.n_hvp - untested.n_hvp <= 5


@pytest.mark.parametrize(
    "term",
    [lambda x: jnp.cos(x[-1]), lambda x: jnp.cos(x[-1]) + 1e-3 * jnp.sum(x) ** 2 * x[-1] ** 2],
    ids=["alone", "coupled"],
)
def test_a_factor_does_not_vouch_for_a_saddle(term):
    """The run must say of it what one without a factor says."""

    def saddle(x):
        return chain(x[:-1]) + term(x)

    sparse, dense = (
        minimize_critical(saddle, np.zeros(SIZE), hessian=way) for way in ("sparse", "exact")
    )
    assert sparse.message == dense.message
    assert sparse.value == pytest.approx(dense.value)


def test_a_sparse_run_goes_on_after_a_test_that_fails():
    """In these units the gradient is small long before the answer."""
    expected = minimize_critical(chain, np.zeros(SIZE), tol=1e-9)
    result = minimize_critical(lambda x: 1e-6 * chain(x), np.zeros(SIZE), hessian="sparse")
    assert result.success
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)
