"""Readers for the files that describe networks."""
