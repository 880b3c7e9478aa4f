"""Benchmarks. Run each from the repository's root, as `python -m experiments.table1`."""
