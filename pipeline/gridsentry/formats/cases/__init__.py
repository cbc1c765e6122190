"""Grid cases, each converted to MATPOWER's tables."""
