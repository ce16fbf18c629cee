"""Second derivatives: the ways to query them, and the metrics that are made from them."""
