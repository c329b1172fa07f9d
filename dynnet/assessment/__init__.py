"""Assessment of a network: assumptions, accuracy, comparison, prediction and validation."""
