"""Sparse linear algebra on the host: patterns, colourings, orderings and factors."""
