"""Reconciliation of long frames by rate-adaptive syndrome decoding."""
