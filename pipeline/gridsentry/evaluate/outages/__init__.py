"""The outage detectors beside their baselines."""
