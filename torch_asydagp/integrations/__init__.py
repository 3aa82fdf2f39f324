"""AsyDAGP inside other people's training loops. Each module needs its own extra, and the core imports none."""
