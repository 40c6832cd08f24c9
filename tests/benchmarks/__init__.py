"""geogam beside mgcv: `python -m tests.benchmarks`."""
