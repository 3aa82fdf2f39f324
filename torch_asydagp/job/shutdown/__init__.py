"""Signals, and the ways in which a rank ends."""
