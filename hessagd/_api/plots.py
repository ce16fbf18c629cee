"""The functions of `hessagd.plot`. matplotlib is imported only when one is called."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from hessagd._result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {"grad_norm": "gradient norm", "value": "value"}


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        try:
            import matplotlib.pyplot as plt  # noqa: PLC0415 (an optional extra)
        except ImportError as error:
            raise ImportError("hessagd.plot needs matplotlib: pip install matplotlib") from error
        ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")[1]
    ax.grid(alpha=0.3)
    return ax


def _check(results: Sequence[Result]) -> None:
    if not results or not all(
        isinstance(result, Result) and np.ndim(result.status) == 0 for result in results
    ):
        raise ValueError(
            "`results` must hold one or more results of minimize_critical, none of them a batch."
        )


def convergence(
    results: Result | Sequence[Result] | Mapping[str, Result],
    *,
    quantity: Literal["grad_norm", "value"] = "grad_norm",
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot runs against the gradients spent, with a ring where each Hessian was queried.

    Args:
        results: One result, several, or a dict from labels to results. Each needs `history=True`.
        quantity: What to draw of the best point so far.
        ax: Where to draw. None makes a new figure.
    """
    if quantity not in _LABELS:
        raise ValueError(f"`quantity` must be 'grad_norm' or 'value', but it is {quantity!r}.")
    if not isinstance(results, Mapping):
        results = {
            f"run {n}": run
            for n, run in enumerate([results] if isinstance(results, Result) else results, 1)
        }
    _check(list(results.values()))
    histories = {
        label: result.history for label, result in results.items() if result.history is not None
    }
    if len(histories) < len(results):
        raise ValueError("A result has no history: call minimize_critical with `history=True`.")
    ax = _axes(ax)
    ring = {"linestyle": "", "marker": "o", "markersize": 5, "markerfacecolor": "white"}
    for label, history in histories.items():
        heights = getattr(history, quantity)
        (line,) = ax.plot(
            history.n_grad, heights, label=label, marker="." if len(heights) == 1 else ""
        )
        # A Hessian is queried at the point of the record before the one that counts it.
        at = np.maximum(np.flatnonzero(history.refreshed) - 1, 0)
        ax.plot(history.n_grad[at], heights[at], color=line.get_color(), **ring)  # type: ignore[arg-type]
    if any(history.refreshed.any() for history in histories.values()):
        ax.plot([], [], color="gray", label="Hessian", **ring)  # type: ignore[arg-type]
    heights = np.concatenate([getattr(history, quantity) for history in histories.values()])
    if (heights >= 0).all() and (heights > 0).any():
        ax.set_yscale("log")
    ax.set(xlabel="gradients", ylabel=_LABELS[quantity])
    ax.legend()
    return ax


def tradeoff(
    results: Sequence[Result] | Mapping[str, Sequence[Result]], *, ax: "Axes | None" = None
) -> "Axes":
    """Plot the gradients that runs spent against their Hessians. A run that did not succeed is a cross.

    Args:
        results: Runs of one problem under different `max_hessians`, or a dict from labels to such lists.
        ax: Where to draw. None makes a new figure.
    """
    series = (
        results
        if isinstance(results, Mapping)
        else {"": [results] if isinstance(results, Result) else results}
    )
    for runs in series.values() or [[]]:
        _check(runs)
    ax = _axes(ax)
    for label, runs in series.items():
        hessians, gradients, solved = np.array(
            sorted((int(r.n_hess), int(r.n_grad), int(r.success)) for r in runs)
        ).T
        (line,) = ax.plot(hessians, gradients, marker="o", markevery=list(solved == 1), label=label)
        ax.plot(hessians[solved == 0], gradients[solved == 0], "x", color=line.get_color())
    ax.set_xscale(
        "symlog", base=2, linthresh=1, linscale=0.5
    )  # linear near 0, so that "no Hessian" has a place
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(yscale="log", xlabel="Hessians", ylabel="gradients", xlim=(-0.2, None))
    if any(series):
        ax.legend()
    return ax
