"""Detectors that read the state estimate, learn from history, and decide alone."""
