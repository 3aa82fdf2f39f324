"""Argument checks and allocation, for every other folder."""
