"""The released keys. Each is handed out once, and erased in the same transaction.

Keys lie side by side in chunks, each in a slot with a checksum. An erased slot is all zeros.
"""

import base64
import hmac
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import groupby

from agent.pool.database import SECRET_OFFSET, Database
from agent.pool.identity import Identity
from agent.pool.ids import key_id, key_number, parse_id
from protocol.errors import InputError, KeyNotReadyError, KeyUnavailableError, PoolError
from protocol.types import PEER

_CHUNK_BYTES = 2**16


@dataclass(frozen=True)
class Key:
    """A key, and the ID under which the other side can fetch it."""

    id: str
    secret: bytes = field(repr=False)


def key_container(keys: Sequence[Key]) -> dict[str, list[dict[str, str]]]:
    """The JSON form of ETSI GS QKD 014."""
    return {"keys": [{"key_ID": k.id, "key": base64.b64encode(k.secret).decode()} for k in keys]}


@dataclass(frozen=True)
class Counts:
    agreed: int = 0
    taken: int = 0  # handed out first on this side
    fetched: int = 0  # handed out by ID
    outdated: bool = False  # the home is known to be an old copy

    @property
    def stored(self) -> int:
        return self.agreed - self.taken - self.fetched


class KeyStore:
    def __init__(self, database: Database) -> None:
        self.database = database
        self.identity = Identity(**database.read("identity"))
        self._id_key = bytes.fromhex(self.identity.id_key)
        self._key_size = self.identity.key_bits // 8
        self._slot_size = self._key_size + 4

    def counts(self) -> Counts:
        return Counts(**self.database.read("counts"))

    def available(self, counts: Counts) -> range:
        """The numbers of the keys that `take` can hand out."""
        return self.identity.own_numbers(counts.agreed)[counts.taken :]

    def take(self, count: int | None) -> list[Key]:
        """The next `count` keys of this side's share, or all of them."""
        with self.database.transaction():
            counts = self._trusted_counts()
            numbers = self.available(counts)[:count]
            if count is not None and len(numbers) < count:
                raise KeyUnavailableError(self._why_too_few(count, len(numbers)))
            secrets = self._withdraw(numbers)
            if None in secrets:
                raise self.database.damaged("a key is missing")
            self._save(replace(counts, taken=counts.taken + len(numbers)))
        return [Key(self._id(n), secret or b"") for n, secret in zip(numbers, secrets, strict=True)]

    def fetch(self, ids: Sequence[str]) -> list[Key]:
        """The keys that the peer handed out under these IDs: all of them, or none."""
        numbers = [self._number(text) for text in ids]
        if len(set(numbers)) < len(numbers):
            raise InputError("a key ID is given twice")
        with self.database.transaction():
            counts = self._trusted_counts()
            for number in numbers:
                self._check_fetchable(number, counts)
            in_order = sorted(numbers)
            secrets = dict(zip(in_order, self._withdraw(in_order), strict=True))
            keys = []
            for number in numbers:
                if (secret := secrets[number]) is None:
                    raise KeyUnavailableError(f"key {self._id(number)} was already handed out")
                keys.append(Key(self._id(number), secret))
            self._save(replace(counts, fetched=counts.fetched + len(numbers)))
        return keys

    def append(self, stream: bytes) -> None:
        """Add whole keys, within the transaction that settles their batch."""
        counts, size = self.counts(), self._key_size
        count, per_chunk = len(stream) // size, _CHUNK_BYTES // self._slot_size
        for start in range(0, count, per_chunk):
            places = range(start, min(start + per_chunk, count))
            slots = [
                _slot(counts.agreed + at, stream[at * size : (at + 1) * size]) for at in places
            ]
            first, blob = counts.agreed + start, b"".join([bytes(SECRET_OFFSET), *slots])
            self.database.sql.execute("INSERT INTO chunks VALUES (?, ?)", [first, len(slots)])
            self.database.sql.execute("INSERT INTO slots VALUES (?, ?)", [first, blob])
        self._save(replace(counts, agreed=counts.agreed + count))

    def mark_outdated(self, outdated: bool) -> None:
        with self.database.transaction():
            if (counts := self.counts()).outdated != outdated:
                self._save(replace(counts, outdated=outdated))

    def _withdraw(self, numbers: Sequence[int]) -> list[bytes | None]:
        """Read and erase keys, given in rising order. None for one that is already gone."""
        sql, secrets = self.database.sql, []
        chunk = range(0)

        def chunk_of(number: int) -> range:
            nonlocal chunk
            if number not in chunk:
                chunk = self._chunk_at(number)
            return chunk

        for span, group in groupby(numbers, chunk_of):
            if not span:
                secrets += [None for _ in group]
                continue
            found = self._erase(span.start, list(group))
            secrets += found
            (remaining,) = sql.execute(
                "UPDATE chunks SET remaining = remaining - ? WHERE first = ? RETURNING remaining",
                [len(found) - found.count(None), span.start],
            ).fetchall()[0]
            if not remaining:
                sql.execute("DELETE FROM chunks WHERE first = ?", [span.start])
                sql.execute("DELETE FROM slots WHERE first = ?", [span.start])
        return secrets

    def _chunk_at(self, number: int) -> range:
        query = "SELECT first, length(keys) FROM slots WHERE first <= ? ORDER BY first DESC LIMIT 1"
        first, size = self.database.sql.execute(query, [number]).fetchone() or (0, 0)
        span = range(first, first + (size - SECRET_OFFSET) // self._slot_size)
        return span if number in span else range(0)

    def _erase(self, first: int, numbers: list[int]) -> list[bytes | None]:
        size, secrets = self._slot_size, list[bytes | None]()
        start = SECRET_OFFSET + (numbers[0] - first) * size
        span = slice(start, SECRET_OFFSET + (numbers[-1] - first + 1) * size)
        erased = bytes(size)
        with self.database.sql.blobopen("slots", "keys", first) as blob:
            slots = bytearray(blob[span])
            for number in numbers:
                at = (number - numbers[0]) * size
                slot, slots[at : at + size] = bytes(slots[at : at + size]), erased
                if slot not in (erased, _slot(number, slot[:-4])):
                    raise self.database.damaged(f"key {self._id(number)} fails its checksum")
                secrets.append(None if slot == erased else slot[:-4])
            blob.seek(start)
            blob.write(slots)
        return secrets

    def _trusted_counts(self) -> Counts:
        counts = self.counts()
        if counts.outdated:
            raise PoolError(
                f"{self.database.path.parent} is an old copy of a home, and its keys may have "
                "been handed out before. Use the current copy, or pair again"
            )
        return counts

    def _check_fetchable(self, number: int, counts: Counts) -> None:
        if number in self.identity.own_numbers(number + 1):
            peer = PEER[self.identity.role].title()
            raise KeyUnavailableError(
                f"key {self._id(number)} is this side's to hand out: fetch it by ID from {peer}"
            )
        if number >= counts.agreed:
            raise KeyNotReadyError(
                f"key {self._id(number)} has not arrived yet: try again once the services are connected"
            )

    def _why_too_few(self, wanted: int, available: int) -> str:
        if self.identity.originate == PEER[self.identity.role]:
            return (
                f"only {self.identity.originate.title()} hands out new keys: fetch them here by ID"
            )
        return f"too few keys: {wanted:,} asked for, {available:,} available. None was taken"

    def _number(self, text: str) -> int:
        identifier = parse_id(text)
        if not hmac.compare_digest(self._id(key_number(identifier)), str(identifier)):
            raise KeyUnavailableError(f"key {identifier} is unknown to this pair")
        return key_number(identifier)

    def _id(self, number: int) -> str:
        return key_id(number, self._id_key)

    def _save(self, counts: Counts) -> None:
        self.database.write("counts", asdict(counts))


def _slot(number: int, key: bytes) -> bytes:
    return key + zlib.crc32(key, number & 0xFFFFFFFF).to_bytes(4)
