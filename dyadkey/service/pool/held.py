"""Stretches that are discussed, but too few for a commit yet. The pool's file holds them.

Each is stored with its whole transcript: a digest would make the one-time tag rest on a hash.
"""

import io
import json
from dataclasses import asdict, dataclass
from itertools import count
from typing import Any

import numpy as np

from dyadkey.protocol.accounting import KeyMaterial, Ledger, Lengths, Outcome
from dyadkey.protocol.errors import PoolError
from dyadkey.protocol.types import PEER
from dyadkey.protocol.wire.channel import Channel
from dyadkey.protocol.wire.messages import Commit, Message
from dyadkey.protocol.wire.transcript import Transcript
from dyadkey.service.pool.database import Database

_HELD_FORMAT = 1
HELD_PREFIX = "gathered "
_PADDED = 2**15  # bits, so that the file's size does not show a secret length
_ROUND_BYTES = 32  # at most, in the arrays of a stretch whose lengths are secret


@dataclass(frozen=True, repr=False)
class Discussed:
    material: KeyMaterial
    transcript: Transcript

    @property
    def size(self) -> int:
        """Its rough size in storage, in bytes. It follows from public values alone."""
        return self.transcript.size + _ROUND_BYTES * len(self.material.outcome.lengths or ())


def store_held(database: Database, number: int, stretch: Discussed, purpose: str) -> None:
    """Store a stretch for the one commit, under the one plan, that `purpose` names."""
    with database.transaction():
        database.write_secret(f"{HELD_PREFIX}{number}", _encode(stretch, purpose))


def load_held(database: Database, purpose: str) -> list[Discussed]:
    """Return the stretches up to the first that is missing, damaged or for another commit."""
    stretches = []
    for number in count():
        try:
            stretch = _decode(database.read_secret(f"{HELD_PREFIX}{number}"), purpose)
        except PoolError:
            break
        if stretch is None:
            break
        stretches.append(stretch)
    return stretches


def erase_held(database: Database, keep: int = 0) -> None:
    chosen = "FROM records WHERE name GLOB :prefix || '*' AND substr(name, :digits) + 0 >= :keep"
    values = {"prefix": HELD_PREFIX, "digits": len(HELD_PREFIX) + 1, "keep": keep}
    with database.transaction(write=False):
        found = database.sql.execute(f"SELECT 1 {chosen}", values).fetchall()
    if found:
        with database.transaction():
            database.sql.execute(f"DELETE {chosen}", values)


class CommitChannel(Channel):
    """Erases the held stretches as Alice's tags pass. Until then a crash can still undo the
    commit. From then on both sides hold the whole batch as pending, and neither has settled it, so
    no key ever enters the pool while a copy of its bits remains here."""

    def __init__(self, channel: Channel, database: Database) -> None:
        self._channel, self._database = channel, database

    async def send(self, message: Message) -> None:
        await self._channel.send(self._passing(message))

    async def next_message(self) -> Message:
        return self._passing(await self._channel.next_message())

    def _passing(self, message: Message) -> Message:
        if isinstance(message, Commit):
            erase_held(self._database)
        return message


def _encode(stretch: Discussed, purpose: str) -> bytes:
    material, said = stretch.material, stretch.transcript.said
    outcome = material.outcome
    header = {
        "version": _HELD_FORMAT,
        "purpose": purpose,
        "label": stretch.transcript.label.hex(),
        "outcome": [outcome.rounds, outcome.failed, outcome.samples],
        "ledger": asdict(outcome.ledger),
        "pieces": {sender: list(map(len, pieces)) for sender, pieces in said.items()},
    }
    texts = {sender: b"".join(pieces) for sender, pieces in said.items()}
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header, default=int).encode(), np.uint8),
        "length": np.int64(len(material.bits)),
        "bits": np.packbits(np.pad(material.bits, (0, -len(material.bits) % _PADDED))),
        **{sender: np.frombuffer(text, np.uint8) for sender, text in texts.items()},
    }
    if outcome.lengths is not None:
        arrays["moments"] = outcome.lengths.moments
    if material.round_lengths is not None:
        arrays["round_lengths"] = material.round_lengths
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def _decode(data: bytes, purpose: str) -> Discussed | None:
    with np.load(io.BytesIO(data)) as stored:
        arrays = dict(stored)
    header = json.loads(arrays["header"].tobytes())
    if (header["version"], header["purpose"]) != (_HELD_FORMAT, purpose):
        return None
    transcript = Transcript(label=bytes.fromhex(header["label"]))
    for sender in PEER:
        text = io.BytesIO(arrays[sender].tobytes())
        transcript.said[sender] = [text.read(size) for size in header["pieces"][sender]]
    rounds, failed, samples = header["outcome"]
    lengths = Lengths(arrays["moments"]) if "moments" in arrays else None
    outcome = Outcome(rounds, failed, samples, Ledger(**header["ledger"]), lengths)
    bits = np.unpackbits(arrays["bits"], count=int(arrays["length"]))
    return Discussed(KeyMaterial(outcome, bits, arrays.get("round_lengths")), transcript)
