"""The network model and its readers, the planners, P4Runtime and the controller."""
