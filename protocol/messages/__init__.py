"""The messages that Alice and Bob exchange."""
