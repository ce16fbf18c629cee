"""The default method: BFGS that starts again from a true Hessian now and then. See docs/adaptive.md."""
