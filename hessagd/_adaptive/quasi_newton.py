"""BFGS and L-BFGS: secant pairs (s, y) refine the initial inverse Hessian W0 to W, at no further query.

A pair spans one epoch. See Nocedal and Wright (2006), sections 6.1 and 7.2.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hessagd._backend.arrays import count, diagonal, dot, dots, epsilon, select
from hessagd._backend.control import either_way, when
from hessagd._backend.kernels import fused, rewritten
from hessagd._backend.namespace import namespace, solve_triangular, with_row, xp
from hessagd._curvature.metric import Block

# The age of a block that belongs to an earlier Hessian.
_OUTDATED = -1


class Initial(NamedTuple):
    """W0: the metric of the last Hessian, or `scale` times the identity while there is none."""

    metric: Any
    uses_hessian: Any
    scale: Array
    box: Any = None
    block_cost: Any = (
        None  # with bounds: the steps that factorising a new block of the metric costs
    )


class Update(NamedTuple):
    """A point, and what to do with it before W is applied to its gradient."""

    x: Array
    grad: Array
    s: Array
    y: Array
    restarts: Any  # learn (s, y), and let the next pair start here
    forgets: Any  # drop every pair instead
    reuses: Any  # the last direction still holds


def is_usable(sy: Array, fit: Array) -> Array:
    """Only positive curvature keeps W positive definite. `fit` is s.y / y.W y, by which W may be multiplied."""
    return (
        (sy > np.finfo(sy.dtype).tiny / epsilon(sy.dtype))
        & (fit < np.inf)
        & (1 / fit < np.inf)
        & (fit > 0)
    )


def _coefficients(
    flags: Any, scale: Array, is_fitted: Array, sy: Array, ywy: Array, sg: Array, wyg: Array
) -> Any:
    """Of W <- rescale W + u v^T + v u^T: the rescale, the weights of s in u and in v, u.g and v.g.

    The flags and the scale pass through, so that what uses them waits for this kernel and XLA copies no operand.
    """
    (restarts, forgets, reuses), fit = flags, sy / ywy
    learns = restarts & is_usable(sy, fit)
    # W is rescaled to fit the first pair, and later only upwards: BFGS is slow to mend a W that is too small.
    rescale = xp.where(learns, xp.where(is_fitted, xp.maximum(fit, 1), fit), 1)
    of_v = (1 + rescale / fit) / 2
    weights = (
        rescale,
        1 / sy,
        of_v,
        xp.where(learns, sg / sy, 0),
        xp.where(learns, of_v * sg - rescale * wyg, 0),
    )
    return (restarts, learns, forgets, reuses), scale, ~forgets & (is_fitted | learns), weights


class BFGS(NamedTuple):
    """Every pair since the last refresh, in one d x d matrix."""

    direction: Array  # W grad, where the next pair starts
    inverse: Array
    is_fitted: Any  # to at least one pair

    @classmethod
    def empty(cls, x: Array) -> "BFGS":
        return cls(xp.zeros_like(x), namespace(x).zeros((x.size, x.size), x.dtype), np.False_)

    def refreshed(self, metric: Any, is_used: Any) -> tuple["BFGS", None]:
        """Start again from a new metric. Also returns what of it must be kept beside the pairs."""
        return select(is_used, BFGS(self.direction, metric.inverse, np.False_), self), None

    def update(self, initial: Initial, at: Update) -> tuple["BFGS", Array]:
        """Also returns W grad."""
        direction = dot(self.inverse, at.grad)
        wy = direction - self.direction
        products = dots((at.s, at.y), (at.y, wy), (at.s, at.grad), (wy, at.grad))
        (restarts, learns, forgets, reuses), scale, is_fitted, (rescale, of_u, of_v, ug, vg) = (
            fused(_coefficients, at[4:], initial.scale, self.is_fitted, *products)
        )
        u, v = xp.where(learns, of_u * at.s, 0), xp.where(learns, of_v * at.s - rescale * wy, 0)
        index: Any = np.arange(u.size, dtype=np.int32)[:, None]

        def updated(rows: Array, own_u: Array, own_v: Array, own_index: Array) -> Array:
            identity = xp.where(own_index == index.T, scale, 0)
            return xp.where(forgets, identity, rescale * rows + (own_u * v[None] + own_v * u[None]))

        inverse = rewritten(
            updated, self.inverse, u[:, None], v[:, None], index, changes=learns | forgets
        )
        direction = xp.where(forgets, scale * at.grad, rescale * direction + u * vg + v * ug)
        direction = select(reuses, self.direction, direction)
        return BFGS(select(restarts, direction, self.direction), inverse, is_fitted), direction


def _learnt(
    slots: int, flags: Any, taken: Array, gamma: Array, sy: Array, ywy: Array
) -> tuple[Array, ...]:
    """Whether the pair is learnt, its slot, and the new count and gamma."""
    (restarts, forgets), fit = flags, sy / ywy
    learns, taken = restarts & ~forgets & is_usable(sy, fit), xp.where(forgets, 0, taken)
    return (
        learns,
        taken % slots,
        taken + count(learns),
        xp.where(learns, fit, xp.where(forgets, 1, gamma)),
    )


def _triangular_inverse(products: Array, taken: Array, is_held: Array) -> Array:
    """R^-1 from S Y^T. Both are in the order of the ring, and R is triangular in that of age."""
    index = np.arange(len(products), dtype=np.int32)
    order, back = (taken + index) % index.size, (index - taken) % index.size
    identity = np.eye(index.size, dtype=products.dtype)
    upper = xp.where(is_held[:, None] & is_held[None, :], products, identity)[order][:, order]
    return solve_triangular(upper, identity)[back][:, back]


class Images(NamedTuple):
    """Without bounds W0 is fixed, so the ring holds Z = Y W0, and a step applies W0 only once."""

    base: Array  # W0 grad, where the next pair starts
    slopes: Array  # S grad and Z grad there, in two rows
    gram: Array  # Z Y^T


class LBFGS(NamedTuple):
    """The last few pairs, in a ring, and in the compact form of Byrd, Nocedal and Schnabel (1994).

    With a = R^-1 S g and r = gamma W0 (g - Y^T a), it gives W g = r + S^T R^-T (diag(R) a - Y r). The ring has a spare
    slot, to which every candidate is written, so that it is updated in place and with no branch.
    """

    direction: Array  # the last one
    steps: Array  # S, in rows
    changes: Array  # Y, or Z
    taken: Array  # pairs since the last refresh
    gamma: Array
    inverse: Array  # of R, the part of S Y^T in which s is no newer than y. It is zero for a slot with no pair.
    curvatures: Array  # diag R
    images: Any  # without bounds
    block: Any = None  # with them
    age: Any = None  # of the block, in steps

    @classmethod
    def empty(cls, x: Array, memory: int, block: Block | None) -> "LBFGS":
        n, zeros = memory + 1, lambda *shape: namespace(x).zeros(shape, x.dtype)
        rest = (
            (None, block, count(_OUTDATED))
            if block
            else (Images(zeros(x.size), zeros(2, n), zeros(n, n)),)
        )
        rings = zeros(n, x.size), zeros(n, x.size)
        return cls(zeros(x.size), *rings, count(0), x.dtype.type(1), zeros(n, n), zeros(n), *rest)

    def refreshed(self, metric: Any, is_used: Any) -> tuple["LBFGS", Any]:
        taken, gamma = select(
            is_used, (count(0), self.gamma.dtype.type(1)), (self.taken, self.gamma)
        )
        return self._replace(taken=taken, gamma=gamma, age=self.block and count(_OUTDATED)), metric

    def update(self, initial: Initial, at: Update) -> tuple["LBFGS", Array]:
        base, applies = None, initial.uses_hessian & ~at.reuses
        if self.images:
            base = either_way(
                applies, lambda: initial.metric.apply(at.grad), lambda: initial.scale * at.grad
            )
        spare, y = (
            xp.where(at.forgets, 0, self.taken) % len(self.steps),
            base - self.images.base if self.images else at.y,
        )
        steps, changes = (
            with_row(ring, spare, xp.where(xp.isfinite(v), v, 0))
            for ring, v in zip(self[1:3], (at.s, y), strict=True)
        )
        # The rings stay outside the branch, which would copy them.
        small: Any = self._replace(steps=None, changes=None)  # type: ignore[arg-type]
        small = when(
            ~at.reuses, lambda now: now._directed(initial, at, steps, changes, base, y), small
        )
        return small._replace(steps=steps, changes=changes), small.direction

    def _directed(
        self, initial: Initial, at: Update, steps: Array, changes: Array, base: Any, z: Array
    ) -> "LBFGS":
        (metric, uses_hessian, scale, box, _), images, y, grad = initial, self.images, at.y, at.grad
        if box is not None:  # the pairs act on the free variables alone
            self, free, alone = self._with_free_variables(initial, at)
            y, grad, changes = (
                xp.where(xp.broadcast_to(free, a.shape), a, 0) for a in (y, grad, changes)
            )
            z = scale * y
        (sy, yz), sg, slots = dots((at.s, y), (y, z)), dot(steps, grad), len(steps)
        learns, spare, taken, gamma = fused(
            _learnt, at[4:6], self.taken, self.gamma, sy, yz, options=(slots,)
        )
        index = np.arange(slots, dtype=np.int32)
        is_held, is_new = (
            (taken - 1 - index) % slots < xp.minimum(taken, slots - 1),
            learns & (index == spare),
        )
        if images:  # a new pair adds a column to R and so to its inverse. Products with y are differences of slopes.
            slopes = xp.stack([sg, dot(changes, grad)])
            with_y = xp.where(is_held[None, :], slopes - images.slopes, 0)
            column, zy = (
                xp.where(is_new, 1, -dot(self.inverse, with_y[0])) / sy,
                xp.where(is_new, yz, with_y[1]),
            )
            inverse, curvatures = (
                xp.where(is_new[None, :], column[:, None], self.inverse),
                self.curvatures,
            )
            gram = xp.where(
                is_new[None, :], zy[:, None], xp.where(is_new[:, None], zy[None, :], images.gram)
            )
            curvatures = xp.where(is_new, sy, curvatures)
            images = select(at.restarts, Images(base, slopes, gram), images._replace(gram=gram))
        else:  # all of R changes with the free variables
            curvatures = diagonal(products := dot(steps, changes.T))
            is_held &= is_usable(curvatures, sy.dtype.type(1))
            inverse = _triangular_inverse(products, taken, is_held)
        inverse = xp.where(is_held[:, None] & is_held[None, :], inverse, 0)
        a = dot(inverse, xp.where(is_held, sg, 0))
        if images:
            r, yr = gamma * (base - dot(a, changes)), gamma * (slopes[1] - dot(gram, a))
        else:
            rest = grad - dot(a, changes)
            r = either_way(
                uses_hessian, lambda: self._by_metric(metric, rest), lambda: gamma * scale * rest
            )
            yr = dot(changes, r)
        direction = r + dot(dot(xp.where(is_held, curvatures * a - yr, 0), inverse), steps)
        direction = direction if images else xp.where(free, direction, alone)
        return LBFGS._make(
            (direction, None, None, taken, gamma, inverse, curvatures, images, self.block, self.age)
        )

    def _by_metric(self, metric: Any, v: Array) -> Array:
        block = self.block
        return xp.where(
            block.free, metric.apply_block(block, xp.where(block.free, v, 0)), block.diagonal * v
        )

    def _with_free_variables(self, initial: Initial, at: Update) -> tuple["LBFGS", Array, Array]:
        """Bertsekas's (1982) two-metric projection: a variable that its own curvature carries to a bound goes alone.

        Also returns which variables are free, and the direction of the others.
        """
        (metric, uses_hessian, scale, box, block_cost), block, is_new = (
            initial,
            self.block,
            self.age == _OUTDATED,
        )
        # Until a new Hessian has a block, no variable counts as near its bound.
        alone = (
            xp.where(
                uses_hessian,
                xp.where(is_new, 0, block.diagonal),
                scale * xp.where(at.forgets, 1, self.gamma),
            )
            * at.grad
        )
        is_held = box.holds(at.x, at.grad)
        free = ~is_held & (at.x - alone >= box.lower) & (at.x - alone <= box.upper)
        is_due = uses_hessian & (is_new | ((self.age >= block_cost) & xp.any(free != block.free)))
        age = xp.where(is_due, 1, xp.where(is_new, _OUTDATED, self.age + 1))
        return (
            self._replace(block=when(is_due, lambda _: metric.block(free), block), age=age),
            free,
            xp.where(is_held, 0, alone),
        )
