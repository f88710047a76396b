"""This package holds the maths and the messages. It does no I/O, reads no clock, and is given its
randomness."""
