"""The part of the agreement that is the same on both sides: from samples to a settled batch."""
