"""Packet tests: frames sent from hosts, and assertions on what arrives where."""
