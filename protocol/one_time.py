"""The one-time tags of a commit. They hold against any computing power, unlike the link's HMAC."""

import json
from collections.abc import Iterable
from typing import NamedTuple

from cryptography.hazmat.primitives.poly1305 import Poly1305

from protocol.channel import Channel
from protocol.messages.base import Message
from protocol.messages.session import Ack, Commit, Verdict
from protocol.types import PEER, Role
from protocol.wire import bulk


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


class Pads(NamedTuple):
    """The three one-time keys of a commit."""

    confirmation: bytes
    transcript: bytes
    acknowledgement: bytes

    @classmethod
    def of(cls, secret: bytes) -> "Pads":
        return cls(secret[:32], secret[32:64], secret[64:96])

    def __repr__(self) -> str:
        return "Pads(...)"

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
