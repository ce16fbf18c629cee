"""Second derivatives: the ways to query them, the metrics made from them, and what they say about a solution."""
