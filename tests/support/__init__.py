"""What the tests and benchmarks share: real processes, and a simulated network."""
