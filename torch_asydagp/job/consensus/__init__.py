"""Averaging the model and moving it into every set, on top of the numbered sync."""
