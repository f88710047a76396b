"""A home is one side's folder of settings, plan, secrets and pool."""
