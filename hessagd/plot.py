"""Pictures of runs. They need matplotlib, which the `plot` extra installs."""

from hessagd._api.plots import convergence, tradeoff

__all__ = ["convergence", "tradeoff"]
