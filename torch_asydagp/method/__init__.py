"""The rule, its gains and every decision around it, with no I/O, threads or clocks."""
