"""The default method: restarted AGD in a lazily refreshed Hessian metric. docs/adaptive.md states it as pseudocode."""
