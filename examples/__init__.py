"""Programs that use torch_asydagp, each run as a module from the root of a clone."""
