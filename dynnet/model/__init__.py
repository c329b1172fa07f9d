"""The plain, frozen description of a network, and what follows from it alone."""
