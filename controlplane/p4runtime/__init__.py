"""P4Runtime: table entries on the wire, and the connection to a switch."""
