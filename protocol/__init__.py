"""The maths and the messages. No I/O and no clock; randomness is passed in."""
