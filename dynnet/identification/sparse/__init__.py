"""The sparse route of `identify`, whose work grows with the number of edges."""
