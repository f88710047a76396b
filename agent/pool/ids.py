"""Key IDs: version 8 UUIDs that hold the key's number, and 74 bits that only the pair can make."""

import hmac
from uuid import UUID

from protocol.errors import InputError
from protocol.text import printable

_VERSION_AND_VARIANT = 0x8000_8000_0000_0000_0000
_CHECK = 0x0FFF_3FFF_FFFF_FFFF_FFFF


def key_id(number: int, id_key: bytes) -> str:
    check = int.from_bytes(hmac.digest(id_key, number.to_bytes(6), "sha256")[:10])
    return str(UUID(int=number << 80 | check & _CHECK | _VERSION_AND_VARIANT))


def parse_id(text: str) -> UUID:
    try:
        return UUID(text.strip())
    except ValueError:
        raise InputError(f"'{printable(text, 40)}' is not a key ID, which is a UUID") from None


def key_number(identifier: UUID) -> int:
    """The key's place in the pair's stream, from 0."""
    return identifier.int >> 80
