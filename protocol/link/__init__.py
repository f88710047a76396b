"""A reliable, authenticated channel over a broker that may do anything to a packet."""
