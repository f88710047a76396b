"""Alice's half of every scheme."""
