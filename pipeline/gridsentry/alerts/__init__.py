"""Bringing alarms to people and to their systems."""
