"""Benchmarks of running networks."""
