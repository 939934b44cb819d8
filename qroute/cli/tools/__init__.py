"""The commands about this machine, and those that hand out files."""
