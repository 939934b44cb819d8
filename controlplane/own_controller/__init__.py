"""A controller of the user's own: a coroutine that reads the network and reacts, on any clock."""
