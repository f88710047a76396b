"""Entropy estimation: the credit that samples earn under `bounded`."""
