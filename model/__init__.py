"""Networks, hosts, policies, demands and units, and the file formats that hold them."""
