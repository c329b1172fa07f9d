"""Checks, predictions and reports of physical networks."""
