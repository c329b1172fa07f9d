"""The paper's Algorithm 1, one file to a step. `multistep` runs them in order."""
