"""The estimate of a physical network's components, and how accurate it is or will be."""
