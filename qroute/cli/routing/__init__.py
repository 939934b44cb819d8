"""The commands that work on a topology, without a clock."""
