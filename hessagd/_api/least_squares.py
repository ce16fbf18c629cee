"""`least_squares`: fits, with lazy Gauss-Newton matrices."""

from typing import Any

from hessagd._api.minimize import minimize_critical, minimized
from hessagd._problem.outputs import Returns

_OPTIONS: Any = minimize_critical.__kwdefaults__


def least_squares(residuals, x0, args=(), *, loss="linear", f_scale=1.0, errors=None, **options):
    options = _OPTIONS | options
    return minimized(residuals, x0, args, Returns(bool(options.pop("has_aux")), loss, f_scale), **options)
