"""What the benchmarks share: a `Trial`, two engines that run one, a tuner, and the file of results."""
