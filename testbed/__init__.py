"""A running network: backends, Mininet, the engine and failure injection."""
