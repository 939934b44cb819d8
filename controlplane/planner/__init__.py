"""Planners: from a network and policies to primary and backup entries."""
