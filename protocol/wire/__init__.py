"""The public discussion: its messages, their packets, and a reliable channel for them."""
