"""Reads the output of `dyadkey take`: one JSON document, or several in a row."""

import base64
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from uuid import UUID

import numpy as np

from agent.text_files import name_of, plain, read_text
from protocol.errors import InputError
from protocol.types import Array

MAX_FILE = 2**27
KEY_BYTES = range(8, 1025)
_NUMBER_SHIFT = 80  # an ID starts with the key's number in the stream
_CONTENT = re.compile(r"\S")


@dataclass(frozen=True)
class KeySet:
    """In the order of the stream. A key that is listed twice, as by both sides, is here once."""

    ids: list[UUID]
    secrets: Array = field(repr=False)  # a row of bytes for each key
    disputed: list[UUID]  # listed with two different keys

    @property
    def bits(self) -> int:
        return int(8 * self.secrets.shape[1])

    def numbers(self) -> Array:
        return np.array([identifier.int >> _NUMBER_SHIFT for identifier in self.ids], np.int64)


def read_keys(path: Path) -> KeySet:
    """No error quotes the file, since it holds keys."""
    name = name_of(path)
    keys: dict[UUID, bytes] = {}
    disputed, size = [], 0
    for number, item in enumerate(_items(plain(read_text(path, MAX_FILE)), name), 1):
        identifier, secret = _key(item, f"{name}, key {number}")
        size = size or len(secret)
        if len(secret) != size:
            raise InputError(
                f"{name}, key {number}: {8 * len(secret)} bits, after keys of {8 * size}"
            )
        if keys.setdefault(identifier, secret) != secret:
            disputed.append(identifier)
    if not keys:
        raise InputError(f"{name}: holds no keys. Give the output of `dyadkey take`")
    ids = sorted(keys, key=int)
    secrets = np.frombuffer(b"".join(map(keys.__getitem__, ids)), np.uint8)
    return KeySet(ids, secrets.reshape(len(ids), size), disputed)


def _items(text: str, name: str) -> Iterator[Any]:
    decoder, at = json.JSONDecoder(), 0
    while start := _CONTENT.search(text, at):
        try:
            document, at = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            place = f"{name}, line {error.lineno}, column {error.colno}"
            raise InputError(f"{place}: not valid JSON: {error.msg}") from None
        except (RecursionError, ValueError):
            raise InputError(f"{name}: nested too deeply, or a number is too long") from None
        if not isinstance(document, dict) or not isinstance(document.get("keys"), list):
            line = text.count("\n", 0, start.start()) + 1
            raise InputError(f'{name}, line {line}: expected {{"keys": [...]}}, as `take` prints')
        yield from document["keys"]


def _key(item: Any, place: str) -> tuple[UUID, bytes]:
    fields = item if isinstance(item, dict) else {}
    identifier, secret = fields.get("key_ID"), fields.get("key")
    if not isinstance(identifier, str) or not isinstance(secret, str):
        raise InputError(f'{place}: expected {{"key_ID": "...", "key": "..."}}')
    try:
        parsed = UUID(identifier.strip())
    except ValueError:
        raise InputError(f"{place}: key_ID is not a UUID") from None
    try:
        data = base64.b64decode(secret.strip(), validate=True)
    except ValueError:
        raise InputError(f"{place}: key is not base64") from None
    if len(data) not in KEY_BYTES:
        raise InputError(f"{place}: a key has 64 to 8192 bits, not {8 * len(data)}")
    return parsed, data
