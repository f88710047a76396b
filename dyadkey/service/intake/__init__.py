"""From rows to a stretch: matching them with the peer's, testing them, and spending each once."""
