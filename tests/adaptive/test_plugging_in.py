"""A new kind of Hessian and a new method, each written as docs/architecture.md says."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hessagd
from hessagd._adaptive import method as adaptive_method
from hessagd._api import minimize
from hessagd._backend.namespace import xp
from hessagd._curvature.compiled_derivatives import CompiledDerivatives
from hessagd._curvature.metric import Built, MetricCosts
from hessagd._curvature.oracles import Oracle
from hessagd._problem.run import Counts, Outcome

CURVATURES = np.logspace(0, 6, 30)


def bowl(x):
    return CURVATURES @ (x - 1) ** 2


class DiagonalMetric(NamedTuple):
    inverse: np.ndarray

    def apply(self, v):
        return self.inverse * v


class DiagonalHessian(NamedTuple):
    entries: np.ndarray

    def metric(self, situation):
        inverse = 1 / xp.abs(self.entries)
        is_finite = xp.all(xp.isfinite(inverse))
        return Built(DiagonalMetric(inverse), had_finite_hessian=is_finite, is_finite=is_finite)


@dataclasses.dataclass(frozen=True)
class Diagonal:
    def blank(self, like):
        return DiagonalMetric(xp.zeros_like(like))

    def costs(self, size):
        return MetricCosts(building=size, applying=size)


@dataclasses.dataclass(frozen=True)
class RowSums(Oracle):
    """One product gives a Hessian that is diagonal."""

    def query(self, derivatives, point, number):
        ones = xp.zeros_like(point.x) + 1
        return DiagonalHessian(derivatives.block_product(point)(ones[None])[0])

    def counts(self, problem):
        return Counts.of(n_hess=1, n_hvp=1)

    def form(self, size, is_bounded):
        return Diagonal()

    def peak_bytes(self, size, dtype):
        return size * dtype.itemsize


@pytest.mark.parametrize("transform", [lambda solve: solve, jax.jit], ids=["plain", "jit"])
def test_a_new_oracle_serves_with_no_change_to_the_driver(monkeypatch, transform):
    monkeypatch.setattr(adaptive_method, "named_oracle", lambda option: RowSums())

    def solve(start):
        often = hessagd.Adaptive(hessian_cost=1)
        return hessagd.minimize_critical(bowl, start, tol=1e-6, hessian="jvp", method=often)

    result = transform(solve)(np.zeros(CURVATURES.size))
    assert result.success
    assert result.n_hvp == result.n_hess >= 1
    assert result.n_grad < CURVATURES.size


class Descent(NamedTuple):
    derivatives: CompiledDerivatives
    limits: tuple

    def __call__(self, start):
        x = np.asarray(start.best.x)
        stats = start.stats
        while stats.is_running:
            point = self.derivatives.evaluate(x)
            stats = stats.spent(Counts.of(n_grad=1))
            stats = stats.ended(point.grad_norm <= self.limits.tol, hessagd.Status.CONVERGED)
            stats = stats.ended(stats.gradients_left(self.limits) <= 0, hessagd.Status.MAX_GRADS)
            x = x - point.grad / 2
        return Outcome(point, stats)


class DescentMethod:
    has_final_test = False

    def on_host(self, binding, request, monitor):
        derivatives = CompiledDerivatives(binding)
        return Descent(derivatives, request.limits(binding.problem.dtype))


def test_a_new_method_is_given_pytrees_a_verdict_and_the_step_off_a_saddle(monkeypatch):
    monkeypatch.setattr(minimize, "_method", lambda *_: DescentMethod())

    def saddle_at_origin(p):
        return p["across"] ** 2 / 2 + jnp.cos(p["along"])

    start = {"across": 1.0, "along": 0.0}
    assert not hessagd.minimize_critical(saddle_at_origin, start, max_grads=3).success
    result = hessagd.minimize_critical(saddle_at_origin, start, second_order=True)
    assert result.success
    np.testing.assert_allclose([result.x["across"], result.value], [0, -1], atol=1e-5)
