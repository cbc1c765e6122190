"""Experiments, and scoring alarms against the truth."""
