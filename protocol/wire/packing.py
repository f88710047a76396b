"""Arrays of small numbers are sent at a fixed width, high bit first, and padded with zeros."""

import numpy as np

from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.types import Array, Mask


def pack(values: Array, width: int) -> bytes:
    """Pack numbers of `width` bits each, 0 to 32."""
    flat = values.ravel()
    if width == 1:
        return np.packbits(flat).tobytes()
    size = _container(width)
    whole = flat.astype(f">u{size}")
    if width == 8 * size:
        return whole.tobytes()
    bits = np.unpackbits(whole.view(np.uint8)).reshape(len(flat), 8 * size)
    return np.packbits(bits[:, 8 * size - width :]).tobytes()


def unpack(data: bytes, count: int, width: int) -> Array:
    """Undo `pack` on bytes that came from the peer. Raise PeerError if their length is wrong."""
    if len(data) != (count * width + 7) // 8:
        raise PeerError(f"a message holds {len(data)} bytes, not {count} values of {width} bits")
    raw = np.frombuffer(data, np.uint8)
    if width == 1:
        return np.unpackbits(raw, count=count)
    size = _container(width)
    if width != 8 * size:
        bits = np.zeros((count, 8 * size), np.uint8)
        bits[:, 8 * size - width :] = np.unpackbits(raw, count=count * width).reshape(count, width)
        raw = np.packbits(bits)
    return raw.view(f">u{size}").astype(f"u{size}")


def unpack_flags(data: bytes, count: int) -> Mask:
    return unpack(data, count, 1).view(np.bool_)


def _container(width: int) -> int:
    """Return the bytes in the smallest integer type that holds `width` bits."""
    if width <= 8:
        return 1
    return 2 if width <= 16 else 4
