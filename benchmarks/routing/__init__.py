"""Benchmarks of planning, path algorithms and admission."""
