"""Keys lie side by side in chunks, each in a slot with a checksum. Erased slots are zeros."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from dyadkey.service.pool.database import SECRET_OFFSET, Database

_CHUNK_BYTES = 2**16
_PRIME = 2**32 - 5


class Slots:
    """This reads and writes the slots of a pool. Call its methods within a transaction."""

    def __init__(self, database: Database, key_size: int) -> None:
        self._database, self._sql = database, database.sql
        self._key_size = key_size
        self._slot_size = key_size + 4

    def fill(self, first: int, stream: bytes) -> int:
        """Store whole keys under the numbers from `first` on, and return how many there are."""
        import numpy as np  # It is imported here so that `take` need not load it.

        keys = np.frombuffer(stream, np.uint8).reshape(-1, self._key_size)
        # Floats multiply faster, and are exact here: the sums stay below 2^53.
        weights = np.array([pow(256, place, _PRIME) for place in range(self._key_size)], np.float64)
        count, per_chunk = len(keys), _CHUNK_BYTES // self._slot_size
        layout = np.dtype([("key", f"V{self._key_size}"), ("check", "<u4")])
        for start in range(0, count, per_chunk):
            some = keys[start : start + per_chunk]
            numbers = np.arange(first + start, first + start + len(some))
            slots = np.empty(len(some), layout)
            slots["key"] = some.view(layout["key"]).ravel()
            slots["check"] = (
                (some.astype(np.float64) @ weights).astype(np.int64) + numbers + 1
            ) % _PRIME
            blob = bytes(SECRET_OFFSET) + slots.tobytes()
            self._sql.execute("INSERT INTO chunks VALUES (?, ?)", [first + start, len(slots)])
            self._sql.execute("INSERT INTO slots VALUES (?, ?)", [first + start, blob])
        return count

    def withdraw(self, numbers: Sequence[int]) -> list[bytes]:
        """Return and erase the keys with these rising numbers. One that is gone comes out empty."""
        secrets = []
        chunk = range(0)

        def chunk_of(number: int) -> range:
            nonlocal chunk
            if number not in chunk:
                chunk = self._chunk_at(number)
            return chunk

        for span, group in groupby(numbers, chunk_of):
            if not span:
                secrets += [b"" for _ in group]
                continue
            found = self._erase(span.start, list(group))
            secrets += found
            self._sql.execute(
                "UPDATE chunks SET remaining = remaining - ? WHERE first = ?",
                [len(found) - found.count(b""), span.start],
            )
            emptied = "DELETE FROM chunks WHERE first = ? AND remaining = 0"
            if self._sql.execute(emptied, [span.start]).rowcount:
                self._sql.execute("DELETE FROM slots WHERE first = ?", [span.start])
        return secrets

    def filled(self, numbers: range) -> Iterator[int]:
        """Yield those of the numbers whose keys are still stored."""
        size, erased = self._slot_size, bytes(self._slot_size)
        following = "SELECT min(first) FROM chunks WHERE first > ?"
        while numbers:
            chunk = self._chunk_at(numbers[0])
            if chunk:
                inside = range(numbers[0], min(numbers.stop, chunk.stop), numbers.step)
                with self._sql.blobopen("slots", "keys", chunk.start, readonly=True) as blob:
                    blob.seek(SECRET_OFFSET + (inside[0] - chunk.start) * size)
                    slots = blob.read((inside[-1] - inside[0] + 1) * size)
                for number in inside:
                    if not slots.startswith(erased, (number - inside[0]) * size):
                        yield number
                stop = chunk.stop
            else:
                stop = self._sql.execute(following, [numbers[0]]).fetchone()[0] or numbers.stop
            done = len(range(numbers[0], stop, numbers.step))
            numbers = numbers[done:]

    def _chunk_at(self, number: int) -> range:
        """Return the numbers in the chunk that holds this one, or an empty range if none does."""
        query = "SELECT first, length(keys) FROM slots WHERE first <= ? ORDER BY first DESC LIMIT 1"
        first, size = self._sql.execute(query, [number]).fetchone() or (0, 0)
        span = range(first, first + (size - SECRET_OFFSET) // self._slot_size)
        return span if number in span else range(0)

    def _erase(self, first: int, numbers: list[int]) -> list[bytes]:
        """Check, erase and return these keys of the chunk that starts at number `first`."""
        size, secrets = self._slot_size, []
        start = SECRET_OFFSET + (numbers[0] - first) * size
        span = slice(start, SECRET_OFFSET + (numbers[-1] - first + 1) * size)
        erased = bytes(size)
        with self._sql.blobopen("slots", "keys", first) as blob:
            slots = bytearray(blob[span])
            for number in numbers:
                at = (number - numbers[0]) * size
                slot, slots[at : at + size] = bytes(slots[at : at + size]), erased
                if slot not in (erased, _slot(number, slot[:-4])):
                    raise self._database.damaged(f"key number {number} fails its checksum")
                secrets.append(b"" if slot == erased else slot[:-4])
            blob.seek(start)
            blob.write(slots)
        return secrets


def _slot(number: int, key: bytes) -> bytes:
    """Return a key followed by its checksum.

    The checksum is a remainder, so that `fill` can compute it for many keys at once.
    """
    return key + ((int.from_bytes(key, "little") + number + 1) % _PRIME).to_bytes(4, "little")
