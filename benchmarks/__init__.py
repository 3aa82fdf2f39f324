"""Time, memory and quality against DDP and others, each run as a module from the root of a clone."""
