"""What to do about a commit that a crash interrupted.

A commit is four durable steps, each followed by a message:

    Alice: prepared -> prepare      Bob: prepared -> ready
    Alice: sent     -> commit       Bob: settled  -> ack       Alice: settled

Bob keeps his ack, as phase `sent`, until he spends samples again. Crashes can only leave the
states along this path. Any other pair of states means that one home went back in time.
"""

import json
from collections.abc import Iterable
from typing import Literal, NamedTuple

from cryptography.hazmat.primitives.poly1305 import Poly1305

from dyadkey.protocol.types import PEER, Role
from dyadkey.protocol.wire.channel import Channel
from dyadkey.protocol.wire.messages import Ack, Commit, Hello, Message, Verdict
from dyadkey.protocol.wire.packets import bulk


class Recovery(NamedTuple):
    action: Literal["carry on", "discard", "commit", "repeat ack", "refuse"]
    outdated: Role | None = None


def recovery(alice: Hello, bob: Hello) -> Recovery:
    if bob.settled == alice.settled + 1 and alice.phase == bob.phase == "sent":
        return Recovery("repeat ack")
    if alice.settled != bob.settled:
        return Recovery("refuse", "alice" if alice.settled < bob.settled else "bob")
    if bob.phase == "prepared":
        return Recovery("refuse", "alice") if alice.phase == "none" else Recovery("commit")
    if alice.phase == "sent":
        return Recovery("refuse", "bob")
    return Recovery("discard" if alice.phase == "prepared" else "carry on")


# The one-time tags of a commit. They hold against any computing power, unlike the link's HMAC.


class Transcript(Channel):
    """A channel that remembers what passes, for the tag of the batch."""

    def __init__(self, channel: Channel, role: Role) -> None:
        self.size = 0
        self._channel = channel
        self._role = role
        # Messages may cross, so only the order within each direction is the same on both sides.
        self._said: dict[Role, list[bytes]] = {"alice": [], "bob": []}

    async def send(self, message: Message) -> None:
        self._note(self._role, message)
        await self._channel.send(message)

    async def next_message(self) -> Message:
        message = await self._channel.next_message()
        self._note(PEER[self._role], message)
        return message

    def absorb(self, other: "Transcript") -> None:
        for sender, pieces in other._said.items():
            self._said[sender] += pieces
        self.size += other.size

    def pieces(self, terms: bytes, claim: Message) -> list[bytes]:
        return [
            terms,
            *_pieces(claim),
            b"alice",
            *self._said["alice"],
            b"bob",
            *self._said["bob"],
        ]

    def _note(self, sender: Role, message: Message) -> None:
        pieces = _pieces(message)
        self._said[sender] += pieces
        self.size += sum(map(len, pieces))


class OneTimeKeys(NamedTuple):
    """The three one-time keys of a commit."""

    confirmation: bytes
    transcript: bytes
    acknowledgement: bytes

    @classmethod
    def of(cls, secret: bytes) -> "OneTimeKeys":
        return cls(secret[:32], secret[32:64], secret[64:96])

    def __repr__(self) -> str:
        return "OneTimeKeys(...)"

    def commit(self, batch: int, key_bits: bytes, length: int, transcript: list[bytes]) -> Commit:
        """`key_bits` are all of the batch's, those to be dropped too: to confirm only the bits
        that are kept would bias them."""
        confirmation = _tag(self.confirmation, [length.to_bytes(8), key_bits])
        return Commit(
            batch=batch, confirmation=confirmation, transcript=_tag(self.transcript, transcript)
        )

    def ack(self, commit: Commit, verdict: Verdict) -> Ack:
        """`commit` is this side's own. Its transcript tag stands for the transcript."""
        shared = "" if verdict == "transcripts differ" else commit.transcript
        content = [commit.batch.to_bytes(8), verdict.encode(), shared.encode()]
        return Ack(batch=commit.batch, verdict=verdict, tag=_tag(self.acknowledgement, content))


def _pieces(message: Message) -> list[bytes]:
    data = bulk(message)
    small = json.dumps(message.model_dump(exclude=set(data)), sort_keys=True).encode()
    return [small, *(data[name] for name in sorted(data))]


def _tag(pad: bytes, pieces: Iterable[bytes]) -> str:
    poly = Poly1305(pad)
    for piece in pieces:
        poly.update(len(piece).to_bytes(8))
        poly.update(piece)
    return poly.finalize().hex()
