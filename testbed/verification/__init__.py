"""Checks the promises on installed tables, against a search of its own."""
