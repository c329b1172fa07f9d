"""Numerical building blocks, which know nothing of networks."""
