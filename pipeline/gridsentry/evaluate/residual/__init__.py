"""Experiments on the residual detectors."""
