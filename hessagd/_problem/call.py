"""The user's functions with their arguments, as functions of the flat vector."""

import functools
from typing import Any, NamedTuple

from jax import Array

from hessagd._problem.layout import Layout


class Call(NamedTuple):
    """Each function comes with the arguments that `functools.partial` gave it: (function, args, keywords)."""

    fun: Any
    hessian: Any
    args: tuple[Any, ...]
    settings: dict[int, Any]

    def evaluate(self, which: int, layout: Layout, x: Array) -> Any:
        function, before, keywords = self.hessian if which else self.fun
        return function(
            *before, layout.tree(layout.unravel(x), self.settings), *self.args, **keywords
        )


def opened(function: Any) -> Any:
    if type(function) is functools.partial:
        return function.func, function.args, function.keywords
    return None if function is None else (function, (), {})
