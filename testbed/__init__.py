"""A running network: backends, Mininet, links and failures, and the engine."""
