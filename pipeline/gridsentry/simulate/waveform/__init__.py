"""Simulated meters that send three-phase voltage samples, and attacks on them."""
