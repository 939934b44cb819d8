"""The controller: it measures the network, replans, and keeps the switches' tables up to date."""
