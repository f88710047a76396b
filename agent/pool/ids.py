"""Key IDs: version 8 UUIDs that say which key is meant, with 62 bits that only the pair can make.

A long key joins several of the pool's keys. Its ID has the number of the first, and their count.
"""

import hmac
from uuid import UUID

from protocol.errors import InputError
from protocol.text import printable

_VERSION = 0x8000
_VARIANT = 1 << 63


def key_id(number: int, id_key: bytes, parts: int = 1) -> str:
    head = number << 16 | _VERSION | parts - 1
    check = int.from_bytes(hmac.digest(id_key, head.to_bytes(8), "sha256")[:8]) >> 2
    return str(UUID(int=head << 64 | _VARIANT | check))


def parse_id(text: str) -> UUID:
    try:
        return UUID(text.strip())
    except ValueError:
        raise InputError(f"'{printable(text, 40)}' is not a key ID, which is a UUID") from None


def key_number(identifier: UUID) -> int:
    """The key's place in the pair's stream, from 0."""
    return identifier.int >> 80


def key_parts(identifier: UUID) -> int:
    return (identifier.int >> 64 & 0xFFF) + 1
