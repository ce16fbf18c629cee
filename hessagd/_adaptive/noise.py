"""The noise in the value, and the change over a step that can be believed.

The slopes at the two ends of a step give its change by the trapezoid rule. Where the values cannot resolve the change,
that stands in for it: these are the approximate Wolfe conditions of Hager and Zhang (2005). Where the two disagree,
the values are noisy, as they are when f is a small difference of large terms.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hessagd._backend.arrays import count, rounding
from hessagd._backend.namespace import xp

# A decrease below this share of the value does no harm if it is noise.
_HARMLESS = 1e-8
# A decrease may be this many times the last one that was confirmed, or the one that its first slope predicts.
_SURGE = 8
# It is confirmed if the trapezoid rule gives it to this share.
_AGREEMENT = 0.2
# Noise agrees by chance now and then, but seldom this often in a row.
_CONFIRMATIONS = 3
# At more than this share of the first gradient, a sudden decrease is a true cliff, unless the run was flat before.
_STEEP = 0.05


class Noise(NamedTuple):
    measured: Array
    credible: Array  # the largest decrease that needs no confirmation
    doubt: Array  # the confirmed steps that must come before that grows again
    was_flat: Any  # at any time

    @classmethod
    def first(cls, dtype: Any) -> "Noise":
        return cls(dtype.type(0), dtype.type(np.inf), count(0), np.False_)

    def level(self, value: Array, eps: float) -> Array:
        """The change in a value that noise alone could cause."""
        return xp.maximum(rounding(value, eps), self.measured)

    def after_rise(
        self, rise: Array, before: Array, after: Array, value: Array, start: Array, eps: float
    ) -> "Noise":
        """Learn from a step so short that the slope hardly changed, on which the value rose more than that explains.

        A jump or a hump can look alike, hence the cap.
        """
        cap = xp.maximum(eps**0.5 * abs(start), 1e-3 * abs(value))
        is_straight = abs(after - before) < -0.1 * before
        is_noise = (
            is_straight
            & (rise > xp.maximum(self.level(value, eps), -4 * before))
            & (4 * rise <= cap)
        )
        return self._replace(measured=xp.where(is_noise, 4 * rise, self.measured))

    def after_decrease(
        self,
        decrease: Array,
        before: Array,
        after: Array,
        value: Array,
        steepness: Array,
        eps: float,
    ) -> tuple["Noise", Array]:
        """Also returns whether the decrease is taken for noise, and so the step for too long.

        A model with a limit at infinity loses its value to cancellation on the way there, and some of that noise is
        lower than any true value. So a decrease far larger than those before must agree with the slopes. A true cliff
        is then descended in shorter steps, which do agree. `steepness` is |grad| over that at the start.
        """
        is_flat, has_record = steepness < eps**0.25, self.credible < np.inf
        # A run that is flat before it has confirmed a step has jumped onto a plateau, and needs a surge to leave it.
        counts = (decrease > xp.maximum(self.level(value, eps), _HARMLESS * abs(value))) & (
            ~is_flat | has_record
        )
        agrees = abs(decrease + (before + after) / 2) <= _AGREEMENT * decrease
        # Unless the run has flattened, its slopes are no noise, and any decrease that they predict is believed.
        is_surge = (decrease > -_SURGE * before) | (
            (decrease > self.credible) & (is_flat | (decrease > -before))
        )
        is_doubted = counts & is_surge & ~(agrees & (self.doubt == 0))
        is_odd = (
            counts
            & ~agrees
            & (is_surge | (self.doubt > 0) | (decrease > xp.maximum(-before, -after)))
        )
        is_confirmed = counts & agrees & ~is_doubted
        doubt = xp.where(is_odd, _CONFIRMATIONS, xp.maximum(self.doubt - count(is_confirmed), 0))
        credible = xp.where(is_confirmed & (doubt == 0), _SURGE * decrease, self.credible)
        was_flat = self.was_flat | (is_flat & has_record)
        return Noise(self.measured, credible, doubt, was_flat), is_doubted & (
            was_flat | (steepness <= _STEEP)
        )
