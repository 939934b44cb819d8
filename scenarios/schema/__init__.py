"""The keys of a scenario file. docs/scenarios.md describes them."""
