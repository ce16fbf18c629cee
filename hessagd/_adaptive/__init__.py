"""The default method: restarted AGD in a lazily refreshed Hessian metric, with measured constants."""
