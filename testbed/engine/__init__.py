"""The engine: a compiled P4 pipeline, links and a clock. It knows P4, not QROUTE."""
