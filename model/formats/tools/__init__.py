"""Readers for what other tools write: labs, drawings, generators and measurements."""
