"""Small helpers for every other folder: argument checks, memory, and looking up objects."""
