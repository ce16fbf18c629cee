"""The figures that the benchmarks draw."""

import numpy as np
from matplotlib.figure import Figure


def performance_profile(costs, measure, path):
    """The share of problems that each solver solves within a factor of the best (Dolan, More)."""
    table = np.array(list(costs.values()))
    with np.errstate(invalid="ignore"):
        ratios = np.nan_to_num(table / table.min(axis=0), nan=np.inf, posinf=np.inf)
    factors = np.geomspace(1, 128, 400)
    figure = Figure(figsize=(7.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, row in zip(costs, ratios, strict=True):
        shares = np.mean(row[:, None] <= factors, axis=0)
        axes.step(
            factors, shares, where="post", label=name, linewidth=2.8 if name == "hessagd" else 1.4
        )
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlim=(1, 128), ylim=(0, 1.03), xlabel=f"{measure}, as a multiple of the best solver's")
    axes.set_ylabel(f"share of the {table.shape[1]} problems solved")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", fontsize="small")
    figure.savefig(path, dpi=130)


def curves(panels, quantity, path, dashed=None):
    """A log-log panel for each {label: {name: curve}}, with one legend below them all."""
    figure = Figure(figsize=(max(4.2 * len(panels), 7), 4.4), layout="constrained")
    for axes, (label, named) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        for name, curve in named.items():
            axes.loglog(
                curve["settings"],
                curve[quantity],
                "k--" if name == dashed else "o-",
                markersize=4,
                label=name,
            )
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlabel=label, ylabel=quantity)
        axes.grid(alpha=0.3)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=2 + len(panels)
    )
    figure.savefig(path, dpi=110)
    return figure
