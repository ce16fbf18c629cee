"""The secant pairs of a run with bounds: Bertsekas's two-metric projection, with BFGS on the free variables.

A variable that its own curvature would carry to a bound goes there alone. The others take a quasi-Newton step in
their own block of the metric, refined by their own part of each pair. Many bounds can change in one step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hessagd._curvature.metric import Block, Metric
from hessagd._methods.adaptive.secants import Base, Event
from hessagd._runtime.arrays import count, dot, epsilon, select
from hessagd._runtime.control import when

# The age of a block that belongs to an earlier Hessian.
_OUTDATED = -1


class FreePairs(NamedTuple):
    x: Array  # where the next pair starts
    grad: Array
    direction: Array  # of the last visit
    steps: Array  # a ring of rows
    changes: Array  # of the gradient
    taken: Array  # pairs since the last refresh
    gamma: Array  # scales the identity while there is no Hessian
    block: Block
    age: Array  # of the block, in steps

    @classmethod
    def empty(cls, x: Array, memory: int, metric: Metric) -> "FreePairs":
        zeros, rows = jnp.zeros_like(x), jnp.zeros((memory + 1, x.size), x.dtype)
        shapes = jax.eval_shape(metric.block, zeros > 0)
        block = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return cls(x, zeros, zeros, rows, rows, count(0), jnp.ones((), x.dtype), block, count(_OUTDATED))

    def renewed(self, metric: Metric, when: Array) -> tuple["FreePairs", Metric]:
        return self._replace(taken=jnp.where(when, 0, self.taken), age=count(_OUTDATED)), metric

    def visit(self, base: Base, x: Array, grad: Array, event: Event) -> tuple["FreePairs", Array]:
        """Take in a point, and return the direction of steepest ascent in the metric."""
        slot = self.taken % len(self.steps)  # the spare one
        rows = [
            jax.lax.dynamic_update_index_in_dim(ring, jnp.where(event.learn, row, 0), slot, 0)
            for ring, row in ((self.steps, x - self.x), (self.changes, grad - self.grad))
        ]
        taken = jnp.where(event.forget, 0, self.taken + count(event.learn))
        start = select(event.rebase, (x, grad), (self.x, self.grad))
        now = FreePairs._make(
            (*start, self.direction, *rows, taken, jnp.where(event.forget, 1, self.gamma), *self[-2:])
        )
        direction, *kept = when(
            ~base.repeats, lambda _: now._directed(base, x, grad), (now.direction, now.gamma, now.block, now.age)
        )
        return FreePairs._make((*start, direction, *rows, taken, *kept)), direction

    def _directed(self, base: Base, x: Array, grad: Array) -> Any:
        metric, box = base.metric, base.box
        assert metric is not None
        is_held = box.holds(x, grad)
        block, is_new = self.block, self.age == _OUTDATED
        # Until the new Hessian has a block, no variable counts as near its bound.
        alone = jnp.where(base.uses_hessian, jnp.where(is_new, 0, block.diagonal), base.scale * self.gamma) * grad
        free = ~is_held & (x - alone >= box.lower) & (x - alone <= box.upper)
        is_due = base.uses_hessian & (is_new | ((self.age >= base.patience) & jnp.any(free != block.free)))
        block = when(is_due, lambda _: metric.block(free), block)

        def first_guess(v: Array, gamma: Array) -> Array:
            def by_block() -> Array:
                return jnp.where(block.free, metric.apply_block(block, jnp.where(block.free, v, 0)), block.diagonal * v)

            return jax.lax.cond(base.uses_hessian, by_block, lambda: base.scale * gamma * v)

        direction, gamma = self._refined(first_guess, base.scale, free, jnp.where(free, grad, 0))
        age = jnp.where(is_due, 1, jnp.where(is_new, _OUTDATED, self.age + 1))
        return jnp.where(free, direction, jnp.where(is_held, 0, alone)), gamma, block, age

    def _refined(self, first_guess: Any, scale: Array, free: Array, grad: Array) -> tuple[Array, Array]:
        """The two loops of L-BFGS, each as a triangular solve."""
        slots, eps = len(self.steps), epsilon(grad.dtype)
        steps, changes = (jnp.where(free[None, :], rows, 0) for rows in (self.steps, self.changes))
        ages = jnp.arange(slots, 0, -1, dtype=jnp.int32)
        order, back = (self.taken - ages) % slots, (jnp.arange(slots, dtype=jnp.int32) - self.taken) % slots
        products = dot(steps, changes.T)[order][:, order]
        ss, yy = (jnp.sum(rows * rows, axis=1)[order] for rows in (steps, changes))
        sy = jnp.diag(products)
        is_used = (ages < slots) & (ages <= self.taken) & (sy > eps * jnp.sqrt(ss) * jnp.sqrt(yy))
        is_used &= jnp.isfinite(sy / yy) & (sy > jnp.finfo(sy.dtype).tiny / eps)
        r = jnp.where(is_used[:, None] & is_used[None, :], products, jnp.eye(slots, dtype=sy.dtype))
        newest = jnp.argmax(jnp.where(is_used, -ages, -2 * slots))
        gamma = jnp.where(jnp.any(is_used), sy[newest] / yy[newest] / scale, self.gamma)

        def solve(right: Array, trans: int) -> Array:
            return jax.scipy.linalg.solve_triangular(r, jnp.where(is_used, right, 0), trans=trans)

        a = solve(dot(steps, grad)[order], 0)
        middle = jnp.where(free, first_guess(grad - dot(a[back], changes), gamma), 0)
        b = solve(sy * a - dot(changes, middle)[order], 1)
        return middle + dot(b[back], steps), gamma
