"""The record of a batch's discussion, as the commit's one-time tag covers it."""

import json

from dyadkey.protocol.types import PEER, Role
from dyadkey.protocol.wire.channel import Channel
from dyadkey.protocol.wire.messages import Message
from dyadkey.protocol.wire.packets import bulk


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


def _pieces(message: Message) -> list[bytes]:
    data = bulk(message)
    small = json.dumps(message.model_dump(exclude=set(data)), sort_keys=True).encode()
    return [small, *(data[name] for name in sorted(data))]
