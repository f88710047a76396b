"""The messages by which the sides choose a stretch of samples, and spend it."""

from typing import Literal

from dyadkey.protocol.wire.messages import Count, Message, Position, Share, Text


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
    share: Share = Share()
    trouble: Text = ""  # why this side has no samples to offer. It quotes no sample or path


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
