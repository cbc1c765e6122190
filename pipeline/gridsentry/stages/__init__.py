"""The stages: pure folds over records, with no clock, no I/O and no randomness."""
