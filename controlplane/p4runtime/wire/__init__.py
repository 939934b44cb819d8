"""Whole batches of table rows in P4Runtime's wire format, by compiled kernels."""
