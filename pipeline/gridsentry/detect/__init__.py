"""Detectors: scans in, level reports out."""
