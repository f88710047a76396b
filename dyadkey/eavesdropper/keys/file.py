"""This module reads the keys that are given to an audit, and searches the log for them."""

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

MAX_KEY_FILE_BYTES = 2**27
KEY_BYTES = range(8, 1025)
_NOT_SPACE = re.compile(r"\S")


@dataclass(frozen=True)
class KeySet:
    """These are the given keys, in the order of the stream. A key listed twice is here once."""

    ids: list[UUID]
    secrets: Array = field(repr=False)  # Each row holds the bytes of one key.
    disputed: list[UUID]  # Each of these IDs is listed with two different keys.

    @property
    def bits(self) -> int:
        return int(8 * self.secrets.shape[1])

    def numbers(self) -> Array:
        """Return each key's place in the pair's stream."""
        return np.array(list(map(key_number, self.ids)), np.int64)


def read_keys(path: Path) -> KeySet:
    """Read one or more outputs of `take` from a file. No error quotes it, since it holds keys."""
    name = name_of(path)
    keys: dict[UUID, bytes] = {}
    disputed, size = [], 0
    for number, item in enumerate(
        _key_entries(plain(read_text(path, MAX_KEY_FILE_BYTES)), name), 1
    ):
        identifier, secret = _parse_key(item, f"{name}, key {number}")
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
    secrets = np.frombuffer(b"".join(keys[identifier] for identifier in ids), np.uint8)
    return KeySet(ids, secrets.reshape(len(ids), size), disputed)


def _key_entries(text: str, name: str) -> Iterator[Any]:
    """Yield the entries under "keys" of each JSON document in the text."""
    decoder, at = json.JSONDecoder(), 0
    while start := _NOT_SPACE.search(text, at):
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


def _parse_key(item: Any, place: str) -> tuple[UUID, bytes]:
    """Return the ID and the secret of one entry. `place` names the entry in errors."""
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


_BYTES_SEARCHED_AT_ONCE = 2**17  # Small messages are searched together, which is faster.
_WORD_BYTES = 8
_ENCODING_LAYERS = 2
_ALL_BYTES = bytes(range(256))
_NOT_HEX = _ALL_BYTES.translate(None, string.hexdigits.encode())
_NOT_BASE64 = _ALL_BYTES.translate(None, (string.ascii_letters + string.digits + "+/-_").encode())
_URL_SAFE = bytes.maketrans(b"-_", b"+/")
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class KeySearch:
    """This looks for whole keys in messages, raw or under up to two layers of hex or base64.

    It looks up words of eight bytes, first in a table of hashes and then in a sorted list, so its
    time is linear in the log however many keys there are. `found` is told of each leak.
    """

    def __init__(self, keys: KeySet, found: Callable[[str], None]) -> None:
        self._keys, self._found = keys, found
        self._size = keys.secrets.shape[1]
        # Wherever a key lies, one of its first `shifts` words starts at a multiple of `shifts`.
        words_in_key = self._size - _WORD_BYTES + 1
        self._shifts = min(_WORD_BYTES, 2 ** (words_in_key.bit_length() - 1))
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
        """Queue a message for the search. Call `flush` after the last one."""
        self._waiting.append((message, place))
        self._waiting_bytes += len(message)
        if self._waiting_bytes >= _BYTES_SEARCHED_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        """Search the queued messages as one, and then one by one if that finds a key."""
        waiting, self._waiting, self._waiting_bytes = self._waiting, [], 0
        if not any(self._search(b"\n".join(message for message, _ in waiting))):
            return
        for message, place in waiting:
            for key, form in self._search(message):
                self._reported.add(key)
                self._found(f"{place}: key {self._keys.ids[key]} is published, {form}")

    def _search(self, message: bytes) -> Iterator[tuple[int, str]]:
        """Yield the index of each unreported key in the message, and its encoding in words."""
        for forms, data in _decodings(message, _ENCODING_LAYERS):
            for key in self._keys_in(data):
                encoding = " within ".join(forms) if forms else "raw bytes"
                yield key, f"as {encoding}"

    def _keys_in(self, data: bytes) -> Iterator[int]:
        """Yield the index of each unreported key whose raw bytes are in `data`."""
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
        return ((words * _HASH_MULTIPLIER) >> np.uint64(64 - self._sieve_bits)).view(np.int64)


def _decodings(data: bytes, depth: int) -> Iterator[tuple[tuple[str, ...], bytes]]:
    """Yield the data and all that it decodes to, each with its encodings, innermost first.

    Characters that an encoding lacks are dropped. That keeps each encoded run in one piece, and
    takes out separators and line breaks as well.
    """
    yield (), data
    if not depth:
        return
    digits = data.translate(None, _NOT_HEX)
    # A key may start at any character, so each alignment is tried.
    for skip in range(2):
        run = digits[skip:]
        decoded = binascii.a2b_hex(run[: len(run) - len(run) % 2])
        yield from (((*forms, "hex"), inner) for forms, inner in _decodings(decoded, depth - 1))
    letters = data.translate(_URL_SAFE, _NOT_BASE64)
    for skip in range(4):
        run = letters[skip:]
        decoded = binascii.a2b_base64(run + b"A" * (-len(run) % 4))
        yield from (((*forms, "base64"), inner) for forms, inner in _decodings(decoded, depth - 1))
