"""A site: a folder of settings, meters, a grid case and a fit."""
