"""Captures of the Atheros CSI Tool, in either byte order."""

import struct
from collections.abc import Iterator
from itertools import chain, product

import csiread

from dyadkey.samples.captures import CapturedPacket, damaged, read_packets
from dyadkey.samples.errors import located
from dyadkey.samples.request import Parsed, ReadRequest, first_bytes

_TOOL = "the Atheros CSI Tool"
_HEADER = 27
_FIELDS = "timestamp", "tx_channel", "num_tones", "nr", "nc", "rssi", "rssi_1", "rssi_2", "rssi_3"


def read(chunks: Iterator[bytes], request: ReadRequest) -> Parsed:
    head = yield from first_bytes(chunks, _HEADER + 1)
    # Newer versions of the tool write one byte before the first record.
    starts = [(at, order) for at, order in product((0, 1), "<>") if _size(head[at:], order)]
    if not starts:
        raise located(damaged(_TOOL), "record 1")
    start, order = starts[0]
    parsers = {tones: csiread.Atheros(None, 3, 3, 0, tones, False) for tones in (56, 114)}

    def size_of(header: bytes) -> int:
        if not (size := _size(header, order)):
            raise damaged(_TOOL)
        return size

    def decode(record: bytes) -> CapturedPacket | None:
        (length,) = struct.unpack_from(order + "H", record, 10)
        tones, receivers, senders = record[18:21]
        if not length:
            return None
        fits = 0 < receivers <= 3 and 0 < senders <= 3 and tones in parsers
        if not fits or 8 * length < 20 * tones * receivers * senders:
            raise damaged(_TOOL)
        parser = parsers[tones]
        parser.pmsg(record[2:] + bytes(4), "little" if order == "<" else "big")
        fields = {name: int(getattr(parser, name)[0]) % 2**63 for name in _FIELDS}
        frame = {"rate": record[16], "payload_len": len(record) - _HEADER - length}
        return {**fields, "csi": parser.csi[0][:, :receivers, :senders].flatten(), **frame}

    yield from read_packets(chain([head], chunks), request, start, _HEADER, size_of, decode)


def _size(header: bytes, order: str) -> int:
    """Return the size of a record, or 0 if the three lengths in its header do not add up."""
    if len(header) < _HEADER:
        return 0
    whole, csi, payload = struct.unpack_from(order + "H8xH13xH", header)
    return int(whole) + 2 if whole == _HEADER - 2 + csi + payload else 0
