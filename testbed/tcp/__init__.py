"""Flows that the hosts' own kernels carry over TCP."""
