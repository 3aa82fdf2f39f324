"""A race against Flower, between sites that keep their data."""
