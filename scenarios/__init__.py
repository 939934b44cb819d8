"""Scenario files, their runner, and the studies."""
