"""Slow, honest change: its bounds, the baselines that follow it, and a stale fit."""
