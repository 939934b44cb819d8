"""Small programs that ship with qroute. p4c's output for them is in `compiled`."""
