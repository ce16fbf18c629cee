"""The figures that the benchmarks draw."""

import numpy as np
from matplotlib.figure import Figure


def performance_profile(costs, measure, path):
    """For each solver, the share of problems that it solves within a factor of the best (Dolan and More)."""
    table = np.array(list(costs.values()))
    with np.errstate(invalid="ignore"):
        ratios = np.nan_to_num(table / table.min(axis=0), nan=np.inf, posinf=np.inf)
    factors = np.geomspace(1, 128, 400)
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, row in zip(costs, ratios, strict=True):
        shares = np.mean(row[:, None] <= factors, axis=0)
        axes.step(factors, shares, where="post", label=name, linewidth=2.8 if name == "hessagd" else 1.4)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlim=(1, 128), ylim=(0, 1.03), xlabel=f"{measure}, as a multiple of the best solver's")
    axes.set_ylabel(f"share of the {table.shape[1]} problems solved")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", fontsize="small")
    figure.savefig(path, dpi=130)


def slopes(sweeps, exponents, path):
    """A log-log panel for each sweep. Its legend gives each fitted slope, and the bound's exponent in brackets."""
    figure = Figure(figsize=(13, 5.6), layout="constrained")
    for panel, (axes, (label, sweep)) in enumerate(zip(figure.subplots(1, len(sweeps)), sweeps.items(), strict=True)):
        for method, curve in sweep["curves"].items():
            bound = "" if exponents[method][panel] is None else f" [{exponents[method][panel]:.2f}]"
            axes.loglog(
                sweep["settings"],
                curve["gradients"],
                "o-",
                markersize=4,
                label=f"{method}: {curve['slope']:.2f}{bound}",
            )
        axes.set(xlabel=label, ylabel="gradients")
        axes.grid(alpha=0.3)
        axes.legend(title="fitted slope [worst-case exponent]", loc="upper center", bbox_to_anchor=(0.5, -0.17))
    figure.savefig(path, dpi=100)
