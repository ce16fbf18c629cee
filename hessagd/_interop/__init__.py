"""The default method behind the interfaces of optax and SciPy."""
