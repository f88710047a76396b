"""The messages that turn one stretch of samples into key bits. Each covers all of its rounds."""

from typing import Literal

from protocol.messages.base import Count, Message


class W1(Message):
    """Alice's message. Which fields are filled depends on the scheme."""

    type: Literal["W1"] = "W1"
    rounds: Count
    levels: bytes = b""  # Theorem 1 on a table
    histograms: bytes = b""  # long blocks
    tags: bytes = b""  # the paper's F(X)
    seed: bytes = b""  # the public hash behind the tags, where it is drawn afresh


class W2(Message):
    """Bob's answer: a flag for each round that is not `e`, and the levels of those rounds."""

    type: Literal["W2"] = "W2"
    rounds: Count
    matched: bytes
    levels: bytes = b""


class Kept(Message):
    """Alice's flag for each round that goes on. She drops those outside Bob's level, or dull."""

    type: Literal["kept"] = "kept"
    rounds: Count
    kept: bytes


class Reveal(Message):
    """Theorem 3 on a table: the next bit of the relabelled X, for each round still open."""

    type: Literal["reveal"] = "reveal"
    rounds: Count
    bits: bytes


class Stop(Message):
    """Theorem 3 on a table: a flag for each open round in which Bob is sure enough."""

    type: Literal["stop"] = "stop"
    rounds: Count
    stopped: bytes


class Amplify(Message):
    """The credit that Alice counts, and the public hash that shortens the bits to a key."""

    type: Literal["amplify"] = "amplify"
    credit: Count
    seed: bytes


MESSAGES = (W1, W2, Kept, Reveal, Stop, Amplify)
