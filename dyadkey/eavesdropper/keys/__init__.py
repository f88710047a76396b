"""Checks on keys that were taken out for a burn-in run."""
