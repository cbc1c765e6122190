"""Simulated RTUs and PMUs on a grid case."""
