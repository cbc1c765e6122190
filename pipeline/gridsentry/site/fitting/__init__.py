"""Fitting a site to its history, and saying what looks wrong."""
