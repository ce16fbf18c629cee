"""One epoch of AGD in a frozen metric M = W^-1 / eta, and the movement trigger that ends it.

    x[k+1] = y[k] - eta W grad f(y[k])
    y[k+1] = x[k+1] + k / (k + 3) (x[k+1] - x[k])

Gradients are taken at y only, so the state holds y and the velocity x[k] - x[k-1]. Step 0 has no momentum, and
its line search sets eta.
"""

from typing import Any, NamedTuple

from jax import Array

from hessagd._backend.arrays import count
from hessagd._backend.namespace import xp

#: The trigger's threshold, as a multiple of the last epoch's decrease. Secant pairs are learnt at restarts, so with
#: them epochs should be short. Without them only momentum accelerates.
TRIGGER_WITH_PAIRS, TRIGGER_WITHOUT_PAIRS = 1e-4, 1e3
# The paper's K. After a steep decrease the threshold is far off and eta is out of date, so an epoch must also end by
# its length. Without pairs the cap grows with the run, since acceleration needs about sqrt(condition) steps.
_LONGEST = 4


class Epoch(NamedTuple):
    k: Array
    eta: Array
    speed: Array  # |velocity|^2 in the norm M
    movement: Array  # the sum of the speeds so far
    decrease: Array  # of the value, so far
    threshold: Array

    @classmethod
    def first(cls, dtype: Any) -> "Epoch":
        zero = dtype.type(0)
        return cls(count(0), zero + 1, zero, zero, zero, zero)

    def _with_momentum(self, v: Array, lag: int) -> Array:
        """v times the momentum of step k - lag. What an earlier epoch or a rejected trial left may not be finite."""
        k = (self.k - lag).astype(v.dtype)
        return xp.where(k > 0, v * k / (k + 3), 0)

    def step(self, velocity: Array, direction: Array) -> tuple[Array, Array]:
        """y[k+1] - y[k] and the new velocity, where `direction` is W grad."""
        velocity = self._with_momentum(velocity, 1) - self.eta * direction
        return self._with_momentum(velocity, 0) - self.eta * direction, velocity

    def slope_and_speed(self, along_direction: Array, along_velocity: Array) -> tuple[Array, Array]:
        """Of that step, from the products of the gradient with the two vectors that it was given."""
        descent, drift = self.eta * along_direction, self._with_momentum(along_velocity, 1)
        # Expanding |velocity|^2 leaves M only in the products M W grad, so M itself is never needed.
        speed = self._with_momentum(self._with_momentum(self.speed, 1), 1) - 2 * drift + descent
        return self._with_momentum(drift - descent, 0) - descent, speed

    def advanced(self, speed: Array, decrease: Array) -> "Epoch":
        """After a step that was accepted."""
        return Epoch(
            self.k + 1,
            self.eta,
            speed,
            self.movement + speed,
            self.decrease + decrease,
            self.threshold,
        )

    def is_over(self, has_pairs: bool, n_grad: Array) -> Array:
        """The paper's trigger, k * sum |dx|^2 >= threshold, with a threshold that follows the run."""
        is_triggered = self.k.astype(self.eta.dtype) * self.movement >= self.threshold
        return is_triggered | (self.k >= (_LONGEST if has_pairs else _LONGEST + n_grad // 2))

    def restarted(self, has_pairs: bool) -> "Epoch":
        ratio = TRIGGER_WITH_PAIRS if has_pairs else TRIGGER_WITHOUT_PAIRS
        return Epoch.first(self.eta.dtype)._replace(threshold=ratio * self.decrease)
