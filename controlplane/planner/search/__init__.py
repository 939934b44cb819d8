"""What the compiled planners search with: the graph as arrays, trees, labels and bounds."""
