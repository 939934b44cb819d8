"""The P4 program, and what p4c makes of it."""
