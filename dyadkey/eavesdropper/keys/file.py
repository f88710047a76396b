"""The keys that are given to an audit, and the search for them in the log."""

import base64
import binascii
import json
import re
import string
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from uuid import UUID

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.key_ids import key_number
from dyadkey.protocol.types import Array
from dyadkey.samples.decoding import name_of, plain, read_text

MAX_FILE = 2**27
KEY_BYTES = range(8, 1025)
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
        return np.array(list(map(key_number, self.ids)), np.int64)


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


# Looks for whole keys in messages: raw, in hex or in base64, and in those twice over.
#
# The time is linear in the log, however many keys there are.

_BATCH = 2**17  # bytes; small messages are searched together
_WORD_BYTES = 8
_DEPTH = 2
_ALL_BYTES = bytes(range(256))
_NOT_HEX = _ALL_BYTES.translate(None, string.hexdigits.encode())
_NOT_BASE64 = _ALL_BYTES.translate(None, (string.ascii_letters + string.digits + "+/-_").encode())
_URL_SAFE = bytes.maketrans(b"-_", b"+/")
_MIX = np.uint64(0x9E3779B97F4A7C15)


class KeySearch:
    def __init__(self, keys: KeySet, found: Callable[[str], None]) -> None:
        self._keys, self._found = keys, found
        self._size = keys.secrets.shape[1]
        # Wherever a key lies, one of its first `shifts` words starts at a multiple of `shifts`.
        self._shifts = min(_WORD_BYTES, 1 << (self._size - _WORD_BYTES + 1).bit_length() - 1)
        windows = [keys.secrets[:, at : at + _WORD_BYTES] for at in range(self._shifts)]
        words = np.concatenate([window.copy().view(np.uint64).ravel() for window in windows])
        self._order = np.argsort(words)
        self._words = words[self._order]
        self._sieve_bits = min(len(words).bit_length() + 6, 26)
        self._sieve = np.zeros(1 << self._sieve_bits, np.bool_)
        self._sieve[self._hash(words)] = True
        self._waiting: list[tuple[bytes, str]] = []
        self._waiting_bytes = 0
        self._reported: set[int] = set()

    def add(self, message: bytes, place: str) -> None:
        self._waiting.append((message, place))
        self._waiting_bytes += len(message)
        if self._waiting_bytes >= _BATCH:
            self.flush()

    def flush(self) -> None:
        waiting, self._waiting, self._waiting_bytes = self._waiting, [], 0
        if not any(self._search(b"\n".join(message for message, _ in waiting))):
            return
        for message, place in waiting:
            for key, form in self._search(message):
                self._reported.add(key)
                self._found(f"{place}: key {self._keys.ids[key]} is published, {form}")

    def _search(self, message: bytes) -> Iterator[tuple[int, str]]:
        for forms, data in _readings(message, _DEPTH):
            for key in self._keys_in(data):
                yield key, "as " + " within ".join(forms) if forms else "as raw bytes"

    def _keys_in(self, data: bytes) -> Iterator[int]:
        if len(data) < self._size:
            return
        count = (len(data) - _WORD_BYTES) // self._shifts + 1
        words = np.ndarray(count, np.uint64, data, strides=(self._shifts,))
        likely = np.flatnonzero(self._sieve[self._hash(words)])
        firsts = np.searchsorted(self._words, words[likely], "left")
        lasts = np.searchsorted(self._words, words[likely], "right")
        for at, first, last in np.column_stack([likely, firsts, lasts])[firsts < lasts].tolist():
            # Only keys that are far from uniform share a word, and those fail another check.
            for candidate in self._order[first : min(last, first + _WORD_BYTES)].tolist():
                shift, key = divmod(candidate, len(self._keys.ids))
                start = at * self._shifts - shift
                secret = self._keys.secrets[key].tobytes()
                if start >= 0 and data.startswith(secret, start) and key not in self._reported:
                    yield key

    def _hash(self, words: Array) -> Array:
        return (words * _MIX >> np.uint64(64 - self._sieve_bits)).view(np.int64)


def _readings(data: bytes, depth: int) -> Iterator[tuple[tuple[str, ...], bytes]]:
    """The data, and all that it decodes to. Dropping the characters that an encoding lacks keeps
    each encoded run in one piece, and takes out separators and line breaks as well."""
    yield (), data
    if not depth:
        return
    digits = data.translate(None, _NOT_HEX)
    for skip in range(2):
        decoded = binascii.a2b_hex(digits[skip : skip + max(0, len(digits) - skip) // 2 * 2])
        yield from (((*forms, "hex"), inner) for forms, inner in _readings(decoded, depth - 1))
    letters = data.translate(_URL_SAFE, _NOT_BASE64)
    for skip in range(4):
        run = letters[skip:]
        decoded = binascii.a2b_base64(run + b"A" * (-len(run) % 4))
        yield from (((*forms, "base64"), inner) for forms, inner in _readings(decoded, depth - 1))
