"""Whole-process timings beside ALS. `python -m benchmarks --help` says how to run them."""
