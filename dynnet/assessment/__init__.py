"""Reports on a network: its noise model, its assumptions, and its distance from another."""
