"""Bob's half of every scheme, and his service."""
