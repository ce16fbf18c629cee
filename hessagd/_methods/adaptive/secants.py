"""Refines the metric at restarts with secant pairs (s, y): a better approximate Hessian at no query.

A pair spans one epoch. Both forms apply the BFGS update to the inverse W0 of the last Hessian metric: `Folded`
keeps the whole matrix, and `Pairs` keeps the last few pairs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._curvature.dense import DenseMetric
from hessagd._curvature.metric import Metric
from hessagd._runtime.arrays import count, dot, dots, epsilon, select
from hessagd._runtime.cpu import fused, rewritten


class Base(NamedTuple):
    """W0: the Hessian metric, or a multiple of the identity while there is none."""

    metric: Metric | None
    uses_hessian: Array
    scale: Array
    repeats: Array  # a search is under way, so the point is that of the last visit
    box: Any = None
    patience: Any = None  # with bounds: the steps that a new block of the metric costs

    def apply(self, v: Array, last: Array) -> Array:
        assert self.metric is not None
        plain = jnp.where(self.repeats, last, self.scale * v)
        return jax.lax.cond(self.uses_hessian & ~self.repeats, self.metric.apply, lambda _: plain, v)


class Event(NamedTuple):
    """What to do with a point before W is applied to its gradient."""

    rebase: Array  # let the next pair start here
    learn: Array  # first add the pair that ends here; needs `rebase`
    forget: Array  # first drop every pair; needs `rebase`


def _is_usable(sy: Array, ywy: Array) -> Array:
    """Only positive curvature keeps W positive definite."""
    tiny = jnp.finfo(sy.dtype).tiny / epsilon(sy.dtype)
    return (sy > tiny) & (ywy > tiny) & jnp.isfinite(sy / ywy) & jnp.isfinite(ywy / sy)


def _folding(event: Event, scale: Array, is_fitted: Array, sy: Array, ywy: Array, sg: Array, wyg: Array) -> Any:
    """The scalars of W <- rescale W + u v^T + v u^T: the rescale, the weights of s in u and in v, u.g and v.g.

    The event and the scale pass through, so that what uses them waits for this kernel and XLA copies no operand.
    """
    learn = event.learn & _is_usable(sy, ywy)
    # W is rescaled to fit the first pair, and later only upwards: BFGS is slow to mend a W that is too small.
    fit = sy / ywy
    rescale = jnp.where(learn, jnp.where(is_fitted, jnp.maximum(fit, 1), fit), 1)
    of_v = (1 + rescale / fit) / 2
    weights = rescale, 1 / sy, of_v, jnp.where(learn, sg / sy, 0), jnp.where(learn, of_v * sg - rescale * wyg, 0)
    return event._replace(learn=learn), scale, ~event.forget & (is_fitted | learn), weights


class Folded(NamedTuple):
    """Every pair since the last refresh, folded into one d x d matrix."""

    x: Array  # where the next pair starts
    grad: Array
    direction: Array  # W grad there
    inverse: Array
    is_fitted: Array  # to at least one pair

    @classmethod
    def empty(cls, x: Array) -> "Folded":
        zeros = jnp.zeros_like(x)
        return cls(x, zeros, zeros, jnp.zeros((x.size, x.size), x.dtype), jnp.asarray(False))

    def renewed(self, metric: Metric, when: Array) -> tuple["Folded", None]:
        """Start again from a new metric. Also returns what of it the stage must be given."""
        assert isinstance(metric, DenseMetric)
        inverse = jnp.where(when, metric.inverse, self.inverse)
        return self._replace(inverse=inverse, is_fitted=self.is_fitted & ~when), None

    def visit(self, base: Base, x: Array, grad: Array, event: Event) -> tuple["Folded", Array]:
        """Take in a point, and return W grad."""
        direction = dot(self.inverse, grad)
        s, y, wy = x - self.x, grad - self.grad, direction - self.direction
        products = dots((s, y), (y, wy), (s, grad), (wy, grad))
        (rebase, learn, forget), scale, is_fitted, (rescale, of_u, of_v, ug, vg) = fused(
            _folding, event, base.scale, self.is_fitted, *products
        )
        u, v = jnp.where(learn, of_u * s, 0), jnp.where(learn, of_v * s - rescale * wy, 0)
        index = jnp.arange(x.size, dtype=jnp.int32)[:, None]

        def updated(rows: Array, own_u: Array, own_v: Array, own_index: Array) -> Array:
            identity = jnp.where(own_index == index.T, scale, 0)
            return jnp.where(forget, identity, rescale * rows + (own_u * v[None] + own_v * u[None]))

        inverse = rewritten(updated, self.inverse, u[:, None], v[:, None], index)
        direction = jnp.where(forget, scale * grad, rescale * direction + u * vg + v * ug)
        start = select(rebase, (x, grad, direction), (self.x, self.grad, self.direction))
        return Folded(*start, inverse, is_fitted), direction


def _pairing(slots: int, event: Event, spare: Array, gamma: Array, sy: Array, yz: Array) -> Any:
    """The scalars of a new pair, with the next spare slot."""
    learn = event.learn & _is_usable(sy, yz)
    gamma = jnp.where(event.forget, 1, jnp.where(learn, sy / yz, gamma))
    return event._replace(learn=learn), sy, yz, jnp.where(learn, (spare + 1) % slots, spare), gamma


class Pairs(NamedTuple):
    """The last m pairs, in the compact form of Byrd, Nocedal and Schnabel.

    With Z = Y W0, R = triu(S Y^T), a = R^-1 S g and gamma = s.y / y.z of the newest pair,

        W g = gamma (W0 g - Z^T a) + S^T R^-T (diag(R) a + gamma (Z Y^T a - Z g)).

    Products with y are differences of products with gradients, so a step applies W0 once and reads the pairs
    twice. The ring has a spare slot, with zeros in R^-1, to which every candidate is written: the large array is
    then updated in place and without a branch.
    """

    x: Array  # where the next pair starts
    grad: Array
    base_direction: Array  # W0 grad there
    products: Array  # S grad and Z grad there
    rows: Array  # s and z of each slot in turn
    r_inverse: Array
    curvatures: Array  # diag(R)
    gram: Array  # Z Y^T
    gamma: Array
    spare: Array

    @classmethod
    def empty(cls, x: Array, memory: int) -> "Pairs":
        slots, zeros = memory + 1, jnp.zeros_like(x)
        square = jnp.zeros((slots, slots), x.dtype)
        rows = jnp.zeros((2 * slots, x.size), x.dtype)
        return cls(x, zeros, zeros, rows[:, 0], rows, square, square[0], square, jnp.ones((), x.dtype), count(0))

    def renewed(self, metric: Metric, when: Array) -> tuple["Pairs", Metric]:
        """Start again from a new metric. Also returns what of it the stage must be given."""
        return self._replace(r_inverse=jnp.where(when, 0, self.r_inverse), gamma=jnp.where(when, 1, self.gamma)), metric

    def visit(self, base: Base, x: Array, grad: Array, event: Event) -> tuple["Pairs", Array]:
        """Take in a point, and return W grad."""
        slots = len(self.curvatures)
        base_direction = base.apply(grad, self.base_direction)
        s, y, z = x - self.x, grad - self.grad, base_direction - self.base_direction
        (rebase, learn, forget), sy, yz, spare, gamma = fused(
            _pairing, event, self.spare, self.gamma, *dots((s, y), (z, y)), options=(slots,)
        )
        rows = jax.lax.dynamic_update_slice_in_dim(self.rows, jnp.where(learn, jnp.stack([s, z]), 0), 2 * self.spare, 0)
        products = dot(rows, grad)
        with_y = (products - self.products).reshape(slots, 2)

        is_new = learn & (jnp.arange(slots, dtype=jnp.int32) == self.spare)
        is_kept = ~forget & (jnp.arange(slots, dtype=jnp.int32) != spare)
        # Appending a column to R appends this one to R^-1. Dropping the oldest pair just drops its row and column.
        column = jnp.where(is_new, 1, -dot(self.r_inverse, with_y[:, 0])) / sy
        r_inverse = jnp.where(is_new[None, :], column[:, None], self.r_inverse)
        r_inverse = jnp.where(is_kept[:, None] & is_kept[None, :], r_inverse, 0)
        zy = jnp.where(is_new, yz, with_y[:, 1])
        gram = jnp.where(is_new[None, :], zy[:, None], jnp.where(is_new[:, None], zy[None, :], self.gram))
        curvatures = jnp.where(is_new, sy, self.curvatures)

        sg, zg = products.reshape(slots, 2).T
        a = dot(r_inverse, sg)
        b = dot(curvatures * a + gamma * (dot(gram, a) - zg), r_inverse)
        direction = gamma * base_direction + dot(jnp.stack([b, -gamma * a], axis=1).ravel(), rows)
        before = (self.x, self.grad, self.base_direction, self.products)
        start = select(rebase, (x, grad, base_direction, products), before)
        return Pairs(*start, rows, r_inverse, curvatures, gram, gamma, spare), direction
