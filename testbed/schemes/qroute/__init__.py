"""QROUTE on a testbed: its controller, its counters, and tracing and verifying its routes."""
