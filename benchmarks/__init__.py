"""Benchmarks. `python -m benchmarks` runs them all and writes the tables in the docs."""
