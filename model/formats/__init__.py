"""A reader for each file format. `detection` tells a file's format from its content."""
