"""What can be told from the graph alone."""
