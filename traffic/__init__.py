"""Packets, traffic generators, receivers, per-flow metrics and verdicts."""
