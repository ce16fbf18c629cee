"""One epoch of AGD in a frozen metric M = W^-1 / eta, and the movement trigger that ends it.

    x[k+1] = y[k] - eta W grad f(y[k])
    y[k+1] = x[k+1] + k / (k + 3) (x[k+1] - x[k])

Gradients are taken at y only, so the state holds y and the velocity x[k] - x[k-1]. Step 0 has no
momentum, and its line search sets eta.
"""

from typing import NamedTuple

import numpy as np

from hessagd._backend.arrays import count
from hessagd._backend.control import shortcut
from hessagd._backend.namespace import xp
from hessagd._backend.types import Count, Flag, Scalar, Tensor, Vector

#: The trigger's threshold, as a multiple of the last epoch's decrease. Secant pairs are learnt at
#: restarts, so with them epochs should be short. Without them only momentum accelerates.
TRIGGER_WITH_PAIRS = 1e-4
TRIGGER_WITHOUT_PAIRS = 1e3
# The paper's K. After a steep decrease the threshold is far off and eta is out of date, so an epoch
# must also end by its length. Without pairs the cap grows with the run, since acceleration needs
# about sqrt(condition) steps.
_LONGEST = 4


class Epoch(NamedTuple):
    k: Count
    eta: Scalar
    speed: Scalar  # |velocity|^2 in the norm M
    movement: Scalar  # the sum of the speeds so far
    decrease: Scalar  # of the value, so far
    threshold: Scalar

    @classmethod
    def first(cls, dtype: np.dtype) -> "Epoch":
        zero = dtype.type(0)
        return cls(count(0), eta=zero + 1, speed=zero, movement=zero, decrease=zero, threshold=zero)

    def _with_momentum(self, v: Tensor, lag: int) -> Tensor:
        """v times the momentum of step k - lag. Where that is 0, v may be stale and not finite."""
        k = (self.k - lag).astype(v.dtype)
        return shortcut(
            k <= 0, lambda: xp.zeros_like(v), lambda: xp.where(k > 0, v * k / (k + 3), 0)
        )

    def step(self, velocity: Vector, direction: Vector) -> tuple[Vector, Vector]:
        """y[k+1] - y[k] and the new velocity, where `direction` is W grad."""
        velocity = self._with_momentum(velocity, lag=1) - self.eta * direction
        return self._with_momentum(velocity, lag=0) - self.eta * direction, velocity

    def slope_and_speed(
        self, along_direction: Scalar, along_velocity: Scalar
    ) -> tuple[Scalar, Scalar]:
        """Of that step, from the products of the gradient with the two vectors it was given."""
        descent = self.eta * along_direction
        drift = self._with_momentum(along_velocity, lag=1)
        slope = self._with_momentum(drift - descent, lag=0) - descent
        # Expanding |velocity|^2 leaves M only in the product M W grad, so M is never needed.
        carried = self._with_momentum(self._with_momentum(self.speed, lag=1), lag=1)
        return slope, carried - 2 * drift + descent

    def advanced(self, speed: Scalar, decrease: Scalar) -> "Epoch":
        """After a step that was accepted."""
        return self._replace(
            k=self.k + 1,
            speed=speed,
            movement=self.movement + speed,
            decrease=self.decrease + decrease,
        )

    def is_over(self, has_pairs: bool, n_grad: Count) -> Flag:
        """The paper's trigger, k * sum |dx|^2 >= threshold, or its cap on k."""
        is_triggered = self.k.astype(self.eta.dtype) * self.movement >= self.threshold
        longest = _LONGEST if has_pairs else _LONGEST + n_grad // 2
        return is_triggered | (self.k >= longest)

    def restarted(self, has_pairs: bool) -> "Epoch":
        ratio = TRIGGER_WITH_PAIRS if has_pairs else TRIGGER_WITHOUT_PAIRS
        return Epoch.first(self.eta.dtype)._replace(threshold=ratio * self.decrease)
