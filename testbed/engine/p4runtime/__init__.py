"""The engine's P4Runtime server."""
