"""From data to a network: Algorithm 1, maximum likelihood, and the two routes of `identify`."""
