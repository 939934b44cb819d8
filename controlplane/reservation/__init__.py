"""Rates that guarantee a deadline, after Frangioni, Galli and Stea, "QoS Routing with worst-case
delay constraints". Equation numbers are theirs. Sizes are in kbit, so that size / Mbit/s is ms."""
