"""This package estimates entropy, and so the credit that samples earn under `bounded`."""
