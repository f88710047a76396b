"""This package implements Theorems 1 to 3 for a source whose table is known."""
