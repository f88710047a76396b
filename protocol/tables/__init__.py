"""Theorems 1 to 3 on a known table."""
