"""The loop that both sides run: from stretches of samples to settled batches."""
