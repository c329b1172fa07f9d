"""Measured and simulated signals."""
