"""What the controller measures: links, bandwidth and demand."""
