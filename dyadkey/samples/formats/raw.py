"""Files with no structure: packed bits, bytes, or words of several bytes."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from dyadkey.protocol.errors import InputError, printable
from dyadkey.samples.arrays import records
from dyadkey.samples.opening import BINARY_BYTES
from dyadkey.samples.positions import BITS
from dyadkey.samples.request import FileFacts, Parsed, ReadRequest
from dyadkey.samples.types import evenly_spaced

_WORD = re.compile(r"(u?int(?:8|16|32|64)|float(?:16|32|64))[_-]?(le|be)?")


def read(chunks: Iterator[bytes], request: ReadRequest) -> Parsed:
    opening = 0, BINARY_BYTES, 8 * BINARY_BYTES
    yield FileFacts(request.format, BITS, resumable=bool(request.origin.path), opening=opening)
    start = request.resume_at or 0
    if request.format == "bits":
        yield from bits(chunks, start)
    else:
        yield from words(chunks, start, request.options.word or "uint8")


def bits(chunks: Iterable[bytes], position: int) -> Parsed:
    """Yield each bit as a row. The first is at `position`."""
    for chunk in chunks:
        yield evenly_spaced(np.unpackbits(np.frombuffer(chunk, np.uint8)), position)
        position += 8 * len(chunk)


def words(chunks: Iterable[bytes], position: int, word: str) -> Parsed:
    """Yield each word as a row. The first is at `position`, which counts bits."""
    dtype, left = word_type(word), 0
    if dtype.itemsize > 1:
        yield f"{'big' if dtype.str.startswith('>') else 'little'}-endian {dtype.name} words"
    for block, left in records(chunks, dtype.itemsize):  # noqa: B007
        yield evenly_spaced(np.frombuffer(block, dtype), position, 8 * dtype.itemsize)
        position += 8 * len(block)
    if left:
        raise InputError(f"the file ends within a word of {dtype.itemsize} bytes: check --word")


def word_type(name: str) -> np.dtype[Any]:
    if not (found := _WORD.fullmatch(name.strip().lower())):
        raise InputError(
            f"--word {printable(name)}: give int8 to int64, uint8 to uint64 or float16 to float64, "
            "and add be for big-endian, as in int16be"
        )
    return np.dtype(found[1]).newbyteorder(">" if found[2] == "be" else "<")
