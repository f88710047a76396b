"""Samples from users' files, growing files and live sources.

Reading is a chain of generators: source -> a format's reader -> shaping -> symbols. Each stage
yields at least once, if only an empty piece, for each piece that it takes. So when the source has
nothing, control comes back to the reader, and no stage ever waits.
"""
