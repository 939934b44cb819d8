"""Pictures of networks, and charts of measurements."""
