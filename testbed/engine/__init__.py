"""The engine: a v1model switch that runs p4c's output, and its P4Runtime server."""
