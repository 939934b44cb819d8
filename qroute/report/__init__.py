"""The reports of runs and sweeps, each one HTML file that needs nothing else, and their figures."""
