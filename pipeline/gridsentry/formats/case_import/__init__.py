"""Other programs' grid cases, turned into MATPOWER's tables."""
