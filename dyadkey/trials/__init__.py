"""This package runs both sides on one machine, for the demo and `trial`, and simulates sources."""
