"""Secret keys from correlated measurements."""
