"""Simulated sources with known statistics, for trials. Their keys are not secret."""
