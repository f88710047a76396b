"""Speed, memory and endurance of the real services. Run `python -m benchmarks --help`."""
