"""Long frames are reconciled by rate-adaptive syndrome decoding."""
