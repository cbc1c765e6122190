"""The whole pipeline on a grid as it is operated."""
