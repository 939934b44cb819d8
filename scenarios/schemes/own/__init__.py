"""A network that runs the user's own P4: what is asked for, and what each router gets."""
