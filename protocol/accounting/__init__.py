"""What a batch is worth, computed from public values alone."""
