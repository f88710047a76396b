"""Samples in text: where they are, and how people and programs spell them."""
