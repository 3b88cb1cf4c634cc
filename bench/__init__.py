"""Benchmarks and experiments. Run them from the root of a checkout: see docs/performance.md."""
