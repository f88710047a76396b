"""What the captures of Wi-Fi tools share: records that state their length, each a packet."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, groupby
from typing import Any, TypeAlias

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.types import Array
from dyadkey.samples.arrays import ArrayPicker
from dyadkey.samples.columns import side_columns
from dyadkey.samples.errors import located
from dyadkey.samples.opening import CAPTURE_BYTES
from dyadkey.samples.request import FileFacts, Parsed, ReadRequest, first_bytes
from dyadkey.samples.text.fields import fold
from dyadkey.samples.types import NOTHING

CapturedPacket: TypeAlias = Mapping[str, Any]
"""A packet has a number for each column, and then `csi`, an array of complex gains.

What follows `csi` describes the frame. It is a column only if a flag such as --public names it, so
that `--column all` or an open range never takes it for a sample.
"""


def read_packets(
    chunks: Iterator[bytes],
    request: ReadRequest,
    offset: int,
    header: int,
    size_of: Callable[[bytes], int],
    decode: Callable[[bytes], CapturedPacket | None],
) -> Parsed:
    """Yield a row for each packet among the records that start at `offset`.

    `size_of` gets a record's first `header` bytes. `decode` returns None for other traffic.
    csiread trusts the lengths in a record, so `decode` must check them first.
    """
    head = (yield from first_bytes(chunks, offset + CAPTURE_BYTES))[offset:]
    opening = offset, CAPTURE_BYTES, _records_touched(head[:CAPTURE_BYTES], header, size_of)
    picker, rest, position = ArrayPicker(request, "record", "csi", opening), b"", 0
    for chunk in chain([head], chunks):
        data, start = rest + chunk, 0
        packets: list[tuple[int, CapturedPacket]] = []
        failure = None
        while len(data) - start >= header:
            end = None
            try:
                if (end := start + size_of(data[start : start + header])) > len(data):
                    break
                if packet := decode(data[start:end]):
                    packets.append((position, packet))
            except InputError as error:
                fault = located(error, f"record {position + 1}")
                if end is None or not request.tolerant:  # without a size, the next start is unknown
                    failure = fault
                    break
                yield request.damaged(position, fault)
            start, position = end, position + 1
        for _, alike in groupby(packets, lambda numbered: numbered[1]["csi"].size):
            positions, group = zip(*alike, strict=True)
            yield from _picked(picker, group, np.array(positions), request)
        if failure:
            raise failure
        rest = data[start:]
        yield NOTHING
    if rest:  # these tools are stopped with Ctrl-C, so this is usual
        yield "the last record is cut short, and left out"


def _picked(
    picker: ArrayPicker, packets: Sequence[CapturedPacket], positions: Array, request: ReadRequest
) -> Parsed:
    """Yield the rows of packets of one size."""
    names, named = list(packets[0]), set(map(fold, side_columns(request.options)))
    unnamed = tuple(name for name in names[names.index("csi") + 1 :] if fold(name) not in named)
    arrays = {n: np.array([packet[n] for packet in packets]) for n in names if n not in unnamed}
    for piece in picker.pick(arrays, positions):
        if isinstance(piece, FileFacts):
            yield replace(piece, other_columns=piece.other_columns + unnamed)
        else:
            yield piece


def _records_touched(data: bytes, header: int, size_of: Callable[[bytes], int]) -> int:
    """Return how many records start within the data."""
    start, count = 0, 0
    with suppress(InputError):  # reading will stop at that record
        while start < len(data):
            count += 1
            if start + header > len(data):
                break
            start += size_of(data[start : start + header])
    return count


def damaged(tool: str) -> InputError:
    return InputError(f"this is not a whole record of {tool}: check --format")
