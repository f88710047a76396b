"""Samples from users' files, growing files and pipes.

Reading is a chain of generators: source -> formats -> a parser -> order -> symbols. Each stage
yields at least once, if only an empty piece, for each piece that it takes. So when the source has
nothing, control comes back to the reader, and no stage ever waits.
"""

from dyadkey.samples.reader import SampleReader, read_recording
from dyadkey.samples.symbols import Symbols
from dyadkey.samples.types import Format, ReadOptions, Rows

__all__ = ["Format", "ReadOptions", "Rows", "SampleReader", "Symbols", "read_recording"]
