"""A small transformer on text, as the yardstick against DDP."""
