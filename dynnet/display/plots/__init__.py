"""Plots, drawn from plain arrays and labels on matplotlib axes."""
