"""The paper's Algorithm 1, one file to a step. `steps` runs them in order."""
