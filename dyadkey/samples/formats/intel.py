"""Captures of the Linux 802.11n CSI Tool, for the Intel 5300."""

from collections.abc import Iterator

import csiread

from dyadkey.samples.captures import CapturedPacket, damaged, read_packets
from dyadkey.samples.request import Parsed, ReadRequest

_TOOL = "the Intel 5300 CSI Tool"
_MEASUREMENT = 0xBB
_FIELDS = "timestamp_low", "bfee_count", "Nrx", "Ntx", "rssi_a", "rssi_b", "rssi_c", "noise", "agc"


def read(chunks: Iterator[bytes], request: ReadRequest) -> Parsed:
    parser = csiread.Intel(None, nrxnum=3, ntxnum=3, if_report=False)

    def decode(record: bytes) -> CapturedPacket | None:
        if record[2] != _MEASUREMENT:
            return None
        body = bytearray(record[3:].ljust(20))
        receivers, senders = body[8], body[9]
        size = 60 * receivers * senders + 12
        stated = int.from_bytes(body[16:18], "little")
        if not (0 < receivers <= 3 and 0 < senders <= 3 and stated == size <= len(body) - 20):
            raise damaged(_TOOL)
        antennas = sorted({body[15] >> 2 * chain & 3 for chain in range(receivers)} - {3})
        if len(antennas) < receivers:  # no valid order of the antennas: keep that of the chains
            body[15], antennas = 0b100100, list(range(receivers))
        parser.pmsg(record[2:3] + bytes(body) + bytes(2))
        fields = {name: int(getattr(parser, name)[0]) for name in _FIELDS}
        rate = int.from_bytes(body[18:20], "little")
        return {**fields, "csi": parser.csi[0][:, antennas, :senders].ravel(), "rate": rate}

    return read_packets(chunks, request, 0, 3, _size, decode)


def _size(header: bytes) -> int:
    length = int.from_bytes(header[:2], "big")
    if not 0 < length <= 2**13:
        raise damaged(_TOOL)
    return 2 + length
