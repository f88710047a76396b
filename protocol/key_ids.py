"""A key ID is a version 8 UUID that says which key is meant. It ends in a check that only the pair
can compute.

A long key joins several of the pool's keys, and a key of any other size leaves off the end of
its last part. An ID has the number of the first part, their count, and the bytes left off:

  whole: number (48) | version (4) | 0 | parts - 1 (11) | variant (2) | check (62)
  cut:   number (48) | version (4) | 1 | parts - 1 (11) | variant (2) | cut (10) | check (52)
"""

import hmac
from uuid import UUID

from dyadkey.protocol.errors import InputError, printable

MIN_KEY_BITS = 64
MAX_PARTS = 256
_VERSION = 0x8000
_IS_CUT = 0x800
_VARIANT = 1 << 63
_CUT_SHIFT = 52


def key_id(number: int, id_key: bytes, parts: int = 1, cut: int = 0) -> str:
    """Return the ID of the key that joins `parts` pool keys from `number` on, less `cut` bytes."""
    head = number << 16 | _VERSION | (_IS_CUT if cut else 0) | parts - 1
    named = head.to_bytes(8) + (cut.to_bytes(2) if cut else b"")
    tail = int.from_bytes(hmac.digest(id_key, named, "sha256")[:8]) >> 2
    if cut:
        tail = cut << _CUT_SHIFT | tail % 2**_CUT_SHIFT
    return str(UUID(int=head << 64 | _VARIANT | tail))


def parse_id(text: str) -> UUID:
    try:
        return UUID(text.strip())
    except ValueError:
        raise InputError(f"'{printable(text, 40)}' is not a key ID, which is a UUID") from None


def key_number(identifier: UUID) -> int:
    """Return the number of the key's first part in the pair's stream, counted from 0."""
    return identifier.int >> 80


def key_parts(identifier: UUID) -> int:
    """Return how many of the pool's keys this key joins."""
    return (identifier.int >> 64) % _IS_CUT + 1


def key_cut(identifier: UUID) -> int:
    """Return how many bytes of the last part are erased without being handed out."""
    is_cut = (identifier.int >> 64) & _IS_CUT
    return (identifier.int >> _CUT_SHIFT) & 0x3FF if is_cut else 0
