"""Detectors of unreported line outages, on flows from a few sensors."""
