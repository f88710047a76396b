"""The messages by which the sides choose a stretch of samples, and spend it."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
from pydantic import AliasChoices, Field

from dyadkey.protocol.wire.messages import Count, Message, Position, Share, Strict, Text, Usage
from dyadkey.protocol.wire.packing import pack, unpack

TroubleState = Literal[
    "source failed", "source missing", "disk full", "agreement failed", "retired"
]


class SyncPoint(Strict):
    """With an index: the last time that both sides moved on together, as one of them stored it."""

    number: Count = 0
    offset: Position = 0  # Alice's index less Bob's, from there on
    peer_cursor: Position = 0  # before it, so that a peer that died just then can catch up
    peer_rows: Count = 0


class Offer(Message):
    """What this side could discuss now. Both sides send one, and derive the same stretch.

    Places count the rows on offer from 0. The aliases are for the audit logs of protocols 2 and 3.
    """

    type: Literal["offer"] = "offer"
    recording: Count | None  # that of the first row, or None if it was never discussed
    recordings: Count  # the highest number in use
    cursor: Position  # the rows of that recording below this one are spent
    available: Count  # rows, rounded down: how many a read holds would tell of their values
    ended: bool
    indexed: bool
    room: Count  # in keys
    share: Share = Share()
    usage: Usage = Usage()
    trouble: Text = ""  # why this side has no samples to offer. It quotes no sample or path
    trouble_state: TroubleState | None = None
    width: Count = 1  # values in a row
    group_rows: Count = 1  # so many rows give
    group_symbols: Count = 1  # so many symbols
    backlog: bool = False  # more rows follow those on offer
    sifts: bool = False  # it has --missing or --match
    superseded: bool = False  # without an index: a later file has come after the first
    file_starts: bytes = b""  # without an index: the places at which later files begin
    set_aside: bytes = b""  # the places at which this side's own reference samples start and stop
    since_reference: Count = Field(
        0, validation_alias=AliasChoices("since_reference", "since_mark")
    )
    reference_length: Count = Field(
        0, validation_alias=AliasChoices("reference_length", "mark_length")
    )
    sync_point: SyncPoint = Field(
        SyncPoint(), validation_alias=AliasChoices("sync_point", "meeting")
    )
    in_step: bool = False  # it has not moved since the sync point
    in_doubt: bool = False  # the samples did not match since then
    gather: Count = 0  # samples that it would wait for. The lower of the sides' numbers counts


def pack_places(places: Iterable[int]) -> bytes:
    return pack(np.array(list(places), np.uint32), 32)


def unpack_places(data: bytes) -> list[int]:
    return list(unpack(data, len(data) // 4, 32).tolist())


class RowList(Message):
    """What is public about the rows on offer. The bytes are compressed."""

    type: Literal["rows"] = "rows"
    first: Position
    steps: bytes  # from each index to the next
    timed: bool = False
    previous: Position | None = None  # the index of the row before them
    missing: bytes = b""
    labels: bytes = b""  # of --match


class Landmark(Message):
    """Where the values of a few rows rise and fall. Those rows are spent, and never become key."""

    type: Literal["landmark"] = "landmark"
    movements: bytes


class Located(Message):
    """The offset between the sides' indices at which this side has found the peer's landmark."""

    type: Literal["located"] = "located"
    offset: Position | None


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
    width: Count = 1  # values in a row, or its symbols if those are more
    aside: Count = 0  # samples that are set aside between the blocks
    own_rows: bool = False  # the range counts the sender's own rows, which need not be the peer's
    disclosed: Count = 0  # bits that the sender's offers and landmarks have told of the samples
