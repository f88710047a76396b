"""What the captures of Wi-Fi tools share: records that state their length, each a packet."""

from collections.abc import Callable, Generator, Iterator, Mapping
from itertools import groupby
from typing import Any, TypeAlias

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.samples.arrays import Picker
from dyadkey.samples.reading import Reading
from dyadkey.samples.types import NOTHING, Piece

Packet: TypeAlias = Mapping[str, Any]
"""A number for each column, and last `csi`, an array of complex gains."""


def read_packets(
    chunks: Iterator[bytes],
    reading: Reading,
    header: int,
    size_of: Callable[[bytes], int],
    decode: Callable[[bytes], Packet | None],
) -> Iterator[Piece]:
    """`size_of` gets a record's first `header` bytes. `decode` gives None for other traffic.

    csiread trusts the lengths in a record, so `decode` must check them first.
    """
    picker, rest = Picker(reading, "csi", "record"), b""
    for chunk in chunks:
        data, start = rest + chunk, 0
        packets: list[tuple[int, Packet]] = []
        failure = None
        try:
            while len(data) - start >= header:
                try:
                    end = start + size_of(data[start : start + header])
                except InputError as error:  # past this, nothing says where a record starts
                    raise reading.fault(reading.line, error) from None
                if end > len(data):
                    break
                try:
                    if packet := decode(data[start:end]):
                        packets.append((reading.line, packet))
                except InputError as error:
                    reading.damaged(reading.line, error)
                start, reading.line = end, reading.line + 1
        except InputError as error:
            failure = error
        for _, alike in groupby(packets, lambda numbered: numbered[1]["csi"].size):
            numbers, group = zip(*alike, strict=True)
            arrays = {name: np.array([packet[name] for packet in group]) for name in group[0]}
            yield from picker.pick(arrays, np.array(numbers))
        if failure:
            raise failure
        rest = data[start:]
        yield NOTHING
    if rest:  # these tools are stopped with Ctrl-C, so it is the rule
        reading.note("the last record is cut short, and left out")


def damaged(tool: str) -> InputError:
    return InputError(f"this is not a whole record of {tool}: check --format")


def first_bytes(chunks: Iterator[bytes], count: int) -> Generator[Piece, None, bytes]:
    """At least so many, unless the file is shorter."""
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= count:
            break
        yield NOTHING
    return head
