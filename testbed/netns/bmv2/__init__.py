"""What stands between a user's program and BMv2: a P4Runtime proxy, and the links' queue depths."""
