"""pandapower's JSON format."""
