"""Captures of Nexmon CSI: UDP packets in a pcap file. The packets state the chip and bandwidth."""

import functools
import struct
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import csiread

from dyadkey.protocol.errors import InputError
from dyadkey.samples.captures import CapturedPacket, damaged, read_packets
from dyadkey.samples.request import FileFacts, Parsed, ReadRequest, first_bytes

_FILE_HEADER, _RECORD_HEADER, _UDP_HEADERS, _CSI_HEADER = 24, 16, 42, 18
_TICKS = {0xA1B2C3D4: 1, 0xA1B23C4D: 1000}  # in a microsecond, by the file's magic number
_ETHERNET = 1
_CHIPS = {
    0x0001: "4339",
    **dict.fromkeys([0x0065, 0xA6DC], "43455c0"),
    **dict.fromkeys([0x0003, 0xDEAD], "4358"),
    **dict.fromkeys([0x006A, 0xE834], "4366c0"),
}
_BANDWIDTHS = {64: 20, 128: 40, 256: 80}  # by subcarriers


def read(chunks: Iterator[bytes], request: ReadRequest) -> Parsed:
    head = yield from first_bytes(chunks, _FILE_HEADER)
    order = ">" if head.startswith(b"\xa1") else "<"
    magic, link = struct.unpack_from(order + "I16xI", head.ljust(_FILE_HEADER))
    if magic not in _TICKS or link != _ETHERNET:
        raise InputError("this is not a pcap file of Ethernet frames, as Nexmon CSI sends them")
    parser_for = functools.cache(lambda chip, width: csiread.NexmonPull46(None, chip, width, False))

    def size_of(header: bytes) -> int:
        if (length := struct.unpack_from(order + "I", header, 8)[0]) > 2**18:
            raise damaged("a pcap file")
        return _RECORD_HEADER + int(length)

    def decode(record: bytes) -> CapturedPacket | None:
        payload = record[_RECORD_HEADER + _UDP_HEADERS :]
        if not payload.startswith(b"\x11\x11"):
            return None
        parser = parser_for(*_kind(payload))
        parser.pmsg(payload)
        seconds, ticks = struct.unpack_from(order + "II", record)
        return {"time": seconds * 10**6 + ticks // _TICKS[magic], **_fields(parser, payload)}

    chunks = chain([head], chunks)
    for piece in read_packets(chunks, request, _FILE_HEADER, _RECORD_HEADER, size_of, decode):
        if isinstance(piece, FileFacts):
            yield replace(piece, public_places=_status_places(piece))
        else:
            yield piece


def _status_places(facts: FileFacts) -> tuple[int, ...]:
    """Return the places in a row of the three gains that the firmware overwrites with a status."""
    first = 1 if "csi.65" in facts.columns + facts.other_columns else 29
    status = [f"csi.{number}" for number in range(first, first + 3)]
    return tuple(place for place, name in enumerate(facts.columns) if name in status)


def _kind(payload: bytes) -> tuple[str, int]:
    subcarriers = (len(payload) - _CSI_HEADER) // 256 * 64  # a few bytes may follow them
    if subcarriers not in _BANDWIDTHS:
        raise damaged("Nexmon CSI")
    if (chip := int.from_bytes(payload[16:18], "little")) not in _CHIPS:
        raise InputError(f"the chip version {chip:#06x} is unknown: save the gains as .npy")
    return _CHIPS[chip], _BANDWIDTHS[subcarriers]


def _fields(parser: Any, payload: bytes) -> CapturedPacket:
    fields = {name: int(getattr(parser, name)[0]) for name in ("seq", "core", "spatial")}
    rssi, channel = struct.unpack_from("<2xb11xB", payload)
    frame = {"mac": payload[4:10].hex(":"), "frame_control": payload[3]}
    return {**fields, "channel": channel, "rssi": rssi, "csi": parser.csi[0].copy(), **frame}
