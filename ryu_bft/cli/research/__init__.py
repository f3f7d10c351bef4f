"""Commands for simulations, assignments and benchmarks."""
