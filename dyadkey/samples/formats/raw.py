"""Files with no structure: packed bits, bytes, or words of several bytes."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from dyadkey.protocol.errors import InputError, printable
from dyadkey.samples.arrays import records
from dyadkey.samples.reading import Reading
from dyadkey.samples.types import Piece

_WORD = re.compile(r"(u?int(?:8|16|32|64)|float(?:16|32|64))[_-]?(le|be)?")


def read(chunks: Iterator[bytes], reading: Reading) -> Iterator[Piece]:
    reading.cuts = "bytes"
    if reading.format == "bits":
        return (Piece(np.unpackbits(np.frombuffer(chunk, np.uint8))) for chunk in chunks)
    return words(chunks, reading)


def words(chunks: Iterable[bytes], reading: Reading) -> Iterator[Piece]:
    dtype, left = word_type(reading.options.word or "uint8"), 0
    if dtype.itemsize > 1:
        order = "big" if dtype.str.startswith(">") else "little"
        reading.note(f"{order}-endian {dtype.name} words")
    for block, left in records(chunks, dtype.itemsize):
        reading.hold("words", left > 0)
        yield Piece(np.frombuffer(block, dtype))
    if left:
        raise InputError(f"the file ends within a word of {dtype.itemsize} bytes: check --word")


def word_type(name: str) -> np.dtype[Any]:
    if not (found := _WORD.fullmatch(name.strip().lower())):
        raise InputError(
            f"--word {printable(name)}: give int8 to int64, uint8 to uint64 or float16 to float64, "
            "and add be for big-endian, as in int16be"
        )
    return np.dtype(found[1]).newbyteorder(">" if found[2] == "be" else "<")
