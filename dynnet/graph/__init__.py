"""Analyses that need only the network's graph."""
