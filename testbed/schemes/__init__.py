"""What a network can run. Only these packages know a program's tables and counters."""
