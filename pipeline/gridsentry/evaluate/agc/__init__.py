"""The `agc` experiment and its baselines."""
