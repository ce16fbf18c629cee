"""The default method: BFGS that starts again from a true Hessian. See docs/adaptive.md."""
