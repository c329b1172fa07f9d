"""`identify_topology`: the graph of G, from the data."""
