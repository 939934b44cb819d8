"""Three ways to run the same compiled pipeline: bmv2, embedded and sim."""
