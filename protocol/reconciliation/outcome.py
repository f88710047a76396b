"""What reconciliation leaves behind, and what it costs."""

from collections.abc import Iterable
from typing import NamedTuple

from protocol.channel import Channel
from protocol.messages.base import Message
from protocol.messages.frames import FrameTags, FrameVerdicts, Request, Syndromes
from protocol.types import Mask, Samples


class Reconciled(NamedTuple):
    samples: Samples  # Alice's symbols in the frames that passed, in their order
    kept: Mask  # where those stand in the stretch
    disclosed: int
    frames: int
    failed: int


def disclosed_bits(messages: Iterable[Message]) -> int:
    """Every bit that depends on a sample, padding included. Other steps' messages count nothing.

    The size of each payload follows from the payloads before it, so sizes tell nothing more.
    """
    return 8 * sum(len(_payload(message)) for message in messages)


class Meter(Channel):
    """A channel that adds up what passes through it, in both directions."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self.disclosed = 0

    async def send(self, message: Message) -> None:
        self.disclosed += disclosed_bits([message])
        await self._channel.send(message)

    async def next_message(self) -> Message:
        message = await self._channel.next_message()
        self.disclosed += disclosed_bits([message])
        return message


def _payload(message: Message) -> bytes:
    match message:
        case Request():
            return message.actions + message.rates
        case Syndromes():
            return message.bits
        case FrameTags():
            return message.tags
        case FrameVerdicts():
            return message.passed
    return b""
