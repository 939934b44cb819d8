"""What every other package stands on: errors, progress, compiled kernels and raw memory."""
