"""Which rows a rank takes next."""
