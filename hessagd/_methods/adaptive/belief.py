"""Whether to believe a fall in value.

A model with a limit at infinity loses its value to cancellation on the way there, and some of that noise is lower
than any true value. So a fall that is far larger than those before it must agree with the slopes at both ends of its
step. If it does not, it counts as a step too long. A true cliff is then descended in shorter steps, which do agree.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hessagd._runtime.arrays import count

# A fall may be this many times the last one that was confirmed, or the one that its first slope predicts.
_SURGE = 8
# It is confirmed if the trapezoid rule gives it to this share.
_AGREEMENT = 0.2
# Noise agrees by chance now and then, but seldom this often in a row.
_CONFIRMATIONS = 3
# One step that agrees this closely is as good as all of those.
_CLOSE_AGREEMENT = 0.01
# Falls are erratic, so one small fall lowers the credit by no more than this factor.
_DECAY = 4


class Belief(NamedTuple):
    credit: Array  # the largest fall that needs no confirmation
    doubt: Array  # the confirmed steps that must come before the credit grows again
    was_flat: Array  # at any time


def new_belief(dtype: Any) -> Belief:
    return Belief(jnp.full((), jnp.inf, dtype), count(0), jnp.asarray(False))


def judged(
    belief: Belief, fall: Array, before: Array, after: Array, noise: Array, is_flat: Array
) -> tuple[Belief, Array]:
    """Take in a trial with these slopes at its ends. Also returns whether it is doubted.

    Unless the run has flattened, its slopes are no noise, and any fall that they predict is believed.
    """
    # A run that is flat before it has confirmed a single step has jumped onto a plateau, and needs a surge to leave it.
    is_flat, fell = is_flat & jnp.isfinite(belief.credit), (fall > noise) & (~is_flat | jnp.isfinite(belief.credit))
    error = jnp.abs(fall + (before + after) / 2)
    agrees = error <= _AGREEMENT * fall
    is_surge = (fall > -_SURGE * before) | ((fall > belief.credit) & (is_flat | (fall > -before)))
    is_doubted = fell & is_surge & ~(agrees & (belief.doubt == 0))
    is_odd = fell & ~agrees & (is_surge | (belief.doubt > 0) | (fall > jnp.maximum(-before, -after)))
    is_confirmed = fell & agrees & ~is_doubted
    doubt = jnp.where(is_odd, _CONFIRMATIONS, jnp.maximum(belief.doubt - count(is_confirmed), 0))
    doubt = jnp.where(is_confirmed & (error <= _CLOSE_AGREEMENT * fall), 0, doubt)
    earlier = jnp.where(jnp.isfinite(belief.credit), belief.credit / _DECAY, 0)
    credit = jnp.where(is_confirmed & (doubt == 0), jnp.maximum(_SURGE * fall, earlier), belief.credit)
    return Belief(credit, doubt, belief.was_flat | is_flat), is_doubted
