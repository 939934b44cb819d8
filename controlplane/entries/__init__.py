"""Entries for any program, by their P4 names, and the files that hold them."""
