"""What a scenario says to each scheme: QROUTE, and a program of the user's own."""
