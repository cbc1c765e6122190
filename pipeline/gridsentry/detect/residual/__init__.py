"""Detectors that test readings against what the rest of the grid implies."""
