"""`asydagp-run`: a launcher that restarts only the rank that failed."""
