"""The engine as a program of its own, between real interfaces and VXLAN tunnels."""
