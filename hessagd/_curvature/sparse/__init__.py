"""Sparse Hessians: find the pattern, recover the entries from a few products, and factorise them on the host."""
