"""The default method: restarted AGD in a lazily refreshed Hessian metric, with measured constants.

Other folders use `options`, `plan`, `solver` and `driver`, and nothing behind them.
"""
