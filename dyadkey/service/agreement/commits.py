"""The durable steps of a commit. Each is one transaction."""

import time
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import BaseModel

from dyadkey.protocol.accounting import COMMIT_BITS
from dyadkey.protocol.commit import OneTimeKeys
from dyadkey.protocol.errors import PoolError
from dyadkey.protocol.types import Bits
from dyadkey.protocol.wire.messages import Account, Ack, Commit, Hello, Prepare
from dyadkey.service.pool.database import Database
from dyadkey.service.pool.keys import KeyStore
from dyadkey.service.pool.records import Totals, read_totals, updating_totals

_PAD_BYTES = COMMIT_BITS // 8


class Pending(BaseModel):
    """A batch that is stored but not settled."""

    claim: Prepare
    commit: Commit  # as this side computes it
    rounds: int
    failed_rounds: int
    discussion_bits: int
    phase: Literal["prepared", "sent"] = "prepared"


@dataclass(frozen=True, repr=False)
class Sealed:
    """A batch that is ready to be stored."""

    pending: Pending
    for_reserve: Bits
    for_users: Bits


class CommitStore:
    def __init__(self, database: Database) -> None:
        self.database = database
        self.keys = KeyStore(database)

    def totals(self) -> Totals:
        return read_totals(self.database)

    def account(self) -> Account:
        return Account(**self.database.read("account"))

    def one_time_keys(self) -> OneTimeKeys:
        """The one-time keys of the next commit. Settling it erases them."""
        return OneTimeKeys.of(self.database.read_secret("reserve"))

    def pending(self) -> Pending | None:
        stored = self.database.read("pending")
        return Pending(**stored) if stored else None

    def last_ack(self) -> Ack | None:
        stored = self.database.read("ack")
        return Ack(**stored) if stored else None

    def hello(self, plan: bytes) -> Hello:
        pending = self.pending()
        return Hello(
            plan=plan,
            key_bits=self.keys.identity.key_bits,
            settled=self.totals().commits,
            phase=pending.phase if pending else "sent" if self.last_ack() else "none",
            account=self.account(),
        )

    def prepare(self, batch: Sealed) -> None:
        wanted = batch.pending.claim.refill * COMMIT_BITS
        secret = np.packbits(batch.for_reserve[:wanted]).tobytes() + _marked(batch.for_users)
        if len(batch.for_reserve) < wanted:
            secret = b""  # fatal only if the confirmation passes; never padded
        with self.database.transaction():
            self.database.write("pending", batch.pending.model_dump())
            self.database.write_secret("pending bits", secret)

    def mark_sent(self, pending: Pending) -> None:
        with self.database.transaction():
            self.database.write("pending", {**pending.model_dump(), "phase": "sent"})

    def discard(self) -> None:
        with self.database.transaction():
            self.database.write("pending", None)
            self.database.write_secret("pending bits", b"")

    def forget_ack(self) -> None:
        self.database.write("ack", None)

    def settle(self, pending: Pending, ack: Ack) -> None:
        with updating_totals(self.database) as totals:
            reserve = self.database.read_secret("reserve")[_PAD_BYTES:]
            account = self.account().model_copy(update={"reserve": len(reserve) // _PAD_BYTES})
            if ack.verdict == "accepted":
                reserve += self._release(pending.claim)
                account = pending.claim.account
            self.database.write_secret("reserve", reserve)
            self.database.write("account", account.model_dump())
            self.database.write(
                "ack", ack.model_dump() if self.keys.identity.role == "bob" else None
            )
            self.discard()
            totals.reserve = account.reserve
            _add_up(totals, pending, accepted=ack.verdict == "accepted")

    def _release(self, claim: Prepare) -> bytes:
        """Join the batch to the stream, and cut off the keys now due. Returns the refill."""
        stored, pad_bytes = self.database.read_secret("pending bits"), claim.refill * _PAD_BYTES
        due = (claim.account.keys - self.keys.counts().agreed) * self.keys.identity.key_bits
        stream = _joined(self.database.read_secret("surplus"), stored[pad_bytes:]) if stored else 0
        spare = stream.bit_length() - 1 - due
        if spare < 0:
            raise PoolError(
                "the rounds' keys are shorter than the plan's table promises, so the table is "
                "wrong, and keys made with it may be biased. Pair again with a better plan"
            )
        self.keys.append(_bytes_of(stream >> spare)[1:])
        self.database.write_secret("surplus", _bytes_of(1 << spare | stream & (1 << spare) - 1))
        return stored[:pad_bytes]


def _add_up(totals: Totals, pending: Pending, accepted: bool) -> None:
    totals.commits += 1
    totals.rounds += pending.rounds
    totals.failed_rounds += pending.failed_rounds
    totals.discussion_bits += pending.discussion_bits
    totals.failing = not accepted
    if not accepted:
        totals.failed_commits += 1
        return
    claim = pending.claim
    totals.credit += claim.credit
    totals.disclosed += claim.disclosed
    totals.allowance += claim.allowance
    totals.safety += claim.safety
    totals.refilled += claim.refill * COMMIT_BITS
    totals.last_commit = time.time()


def _marked(bits: Bits) -> bytes:
    """Packed behind a leading 1, which shows where they start."""
    return _bytes_of(int.from_bytes(b"\x01" + np.packbits(bits).tobytes()) >> -len(bits) % 8)


def _joined(first: bytes, second: bytes) -> int:
    """Two marked strings of bits as one, behind the first one's mark."""
    head, tail = int.from_bytes(first), int.from_bytes(second)
    length = tail.bit_length() - 1
    return head << length | tail ^ 1 << length


def _bytes_of(marked: int) -> bytes:
    return marked.to_bytes((marked.bit_length() + 7) // 8)
