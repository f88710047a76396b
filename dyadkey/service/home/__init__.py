"""A home: one party's folder of settings, plan, secrets and pool."""
