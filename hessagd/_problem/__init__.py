"""From the function and pytrees of a user to an objective on one flat vector."""
