"""A rank among the others: its start, steps, loops, ending and monitoring."""
