"""The evaluations of the papers, to repeat on any machine."""
