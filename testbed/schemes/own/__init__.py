"""A user's own P4 program, with fixed entries or the user's own controller."""
