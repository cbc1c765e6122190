"""What an area knows before any scan comes: its meters, its grid and its fit."""
