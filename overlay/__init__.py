"""QROUTE between real machines: the switch map that they share, and each one's router."""
