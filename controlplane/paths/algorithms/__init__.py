"""The algorithms, with a module for each of the survey's families."""
