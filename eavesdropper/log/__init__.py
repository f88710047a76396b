"""The hash-chained record of all that went through a broker."""
