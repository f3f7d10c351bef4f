"""What the benchmarks share: load, clocks, light switches and the plain controller."""
