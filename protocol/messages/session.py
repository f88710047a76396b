"""The messages around the rounds: greeting, choosing samples, and the commit."""

from typing import Annotated, Literal

from pydantic import Field

from protocol.messages.base import Count, Message, Position, Strict, Text

Tag = Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
Verdict = Literal["accepted", "keys differ", "transcripts differ"]


class Account(Strict):
    """The pair's public totals over all accepted batches. They follow from the transcript."""

    batches: Count = 0
    reserve: Count = 0  # commits that the one-time keys at hand can pay for
    mean: Count = 0  # of the stream's length, in units of 2^-16 bit
    variance: Count = 0  # likewise
    least: Count = 0  # bits that the stream holds for certain
    keys: Count = 0


class Hello(Message):
    """Opens a session: the terms, and how far this side's pool has come."""

    type: Literal["hello"] = "hello"
    plan: bytes
    key_bits: Count
    settled: Count
    phase: Literal["none", "prepared", "sent"]
    account: Account


class Offer(Message):
    """What this side could discuss now. Both sides send one, and derive the same stretch."""

    type: Literal["offer"] = "offer"
    recording: Count | None  # None: not seen before
    recordings: Count  # the highest number in use
    cursor: Position  # everything below is spent
    available: Count
    ended: bool
    indexed: bool
    room: Count  # in keys


class Rows(Message):
    """With an index column: the indices that this side holds."""

    type: Literal["rows"] = "rows"
    first: Position
    steps: bytes


class Screened(Message):
    """The stretch is durably spent, and these of its blocks may be discussed."""

    type: Literal["screened"] = "screened"
    recording: Count
    start: Position
    stop: Position
    blocks: Count
    usable: bytes
    failure: Text = ""
    probe: bool = False


class Probe(Message):
    """A digest of a trial run's key bits, which are then thrown away."""

    type: Literal["probe"] = "probe"
    digest: Tag


class Prepare(Message):
    """Alice has stored the batch, and claims these totals for the case that it is accepted."""

    type: Literal["prepare"] = "prepare"
    batch: Count
    credit: Count
    disclosed: Count
    allowance: Count
    safety: Count
    refill: Count  # in commits
    account: Account


class Ready(Message):
    """Bob has stored the batch."""

    type: Literal["ready"] = "ready"
    batch: Count


class Commit(Message):
    """Alice's one-time tags of every key bit and of the transcript."""

    type: Literal["commit"] = "commit"
    batch: Count
    confirmation: Tag
    transcript: Tag


class Ack(Message):
    """Bob's verdict, under a one-time tag."""

    type: Literal["ack"] = "ack"
    batch: Count
    verdict: Verdict
    tag: Tag


class Abort(Message):
    """This side cannot go on, and says why."""

    type: Literal["abort"] = "abort"
    reason: Text


MESSAGES = (Hello, Offer, Rows, Screened, Probe, Prepare, Ready, Commit, Ack, Abort)
