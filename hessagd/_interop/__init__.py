"""The default method behind the interfaces of optax and SciPy, and the format in which optax state is stored."""
