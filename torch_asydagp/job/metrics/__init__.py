"""Statistics, averages, and what the user is told of the other ranks."""
