"""From the user's function and pytrees to an objective on one flat vector, and the account of a run on it."""
