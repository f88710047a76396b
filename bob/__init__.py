"""Bob's half of every scheme."""
