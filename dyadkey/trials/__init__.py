"""Runs on one machine: simulated sources, and the demo."""
