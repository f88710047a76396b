"""The pool stores a string of bits high bit first, behind a sentinel 1 that shows where it starts.

The last bit ends a byte, so only the first byte is partly filled. The strings run to megabytes, so
no more of one than its ends is ever turned into an integer.
"""

import numpy as np

from dyadkey.protocol.types import Array, Bits


def encode(bits: Bits) -> bytes:
    """Return the bits behind their sentinel, as bytes."""
    odd = len(bits) % 8
    first = int.from_bytes(b"\x01" + np.packbits(bits[:odd]).tobytes()) >> -odd % 8
    return bytes([first]) + np.packbits(bits[odd:]).tobytes()


def length(encoded: bytes) -> int:
    """Return the number of bits in the string, without the sentinel."""
    return 8 * (len(encoded) - 1) + _bits_in_first_byte(encoded)


def join(head: bytes, tail: bytes) -> bytes:
    """Return the bits of `head` and then of `tail` as one string. It is quick for a short head."""
    odd = _bits_in_first_byte(tail)
    without_sentinel = tail[0] ^ (1 << odd)
    return _bytes_of((int.from_bytes(head) << odd) | without_sentinel) + tail[1:]


def split(encoded: bytes, size: int) -> tuple[bytes, bytes]:
    """Return the string's first `size` bytes as plain bytes, and the rest as an encoded string.

    It is quick if the rest is short.
    """
    spare = length(encoded) - 8 * size
    sentinel = 1 << spare
    rest = sentinel | (int.from_bytes(encoded[size:]) & (sentinel - 1))
    return _shifted(encoded, _bits_in_first_byte(encoded))[1 : size + 1].tobytes(), _bytes_of(rest)


def xor(encoded: bytes, stream: bytes) -> bytes:
    """Return the string with each bit xored with that of `stream`, counted from the first of each.

    The stream must have as many bytes as the encoded string. The sentinel stays as it is.
    """
    mixed: Array = np.frombuffer(encoded, np.uint8) ^ _shifted(
        stream, 8 - _bits_in_first_byte(encoded)
    )
    return mixed.tobytes()


def _bits_in_first_byte(encoded: bytes) -> int:
    """Return how many of the string's bits share the first byte with the sentinel."""
    return encoded[0].bit_length() - 1


def _shifted(data: bytes, bits: int) -> Array:
    """Return the data shifted towards its end by 0 to 8 bits. Bits that pass the end are lost."""
    given = np.frombuffer(data, np.uint8)
    shifted: Array = given >> bits
    shifted[1:] |= given[:-1] * np.uint8((1 << 8 - bits) % 256)
    return shifted


def _bytes_of(number: int) -> bytes:
    return number.to_bytes((number.bit_length() + 7) // 8)
