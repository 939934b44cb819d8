"""Runs STF, the format of the packet tests that come with p4c, on the engine."""
