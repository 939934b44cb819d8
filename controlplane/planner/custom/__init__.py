"""Planners that are Python functions of a networkx graph: the baselines, and the user's own."""
