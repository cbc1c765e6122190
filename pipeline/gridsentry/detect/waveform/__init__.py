"""Detectors of tampered three-phase voltage samples."""
