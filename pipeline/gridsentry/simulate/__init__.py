"""Simulated grids, their RTUs and PMUs, and attacks on them."""
