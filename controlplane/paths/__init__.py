"""One constrained path at a time: the algorithms of Guck, Van Bemten, Reisslein and Kellerer,
"Unicast QoS Routing Algorithms for SDN", by family. Section numbers here are that survey's.

LC is the least-cost path and LD the least-delay one. "Delay" is whatever the first constraint is.
"""
