"""Benchmarks of hessagd against its peers.

Each module with a `main` is one command: python -m benchmarks.NAME.
"""
