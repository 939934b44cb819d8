"""A scenario that runs QROUTE: its keys, its planning problems, and its guaranteed flows."""
