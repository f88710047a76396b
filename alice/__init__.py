"""Alice's half of every scheme, and her service."""
