"""The public channel, as a half of a scheme sees it: reliable, ordered and authenticated."""

from abc import ABC, abstractmethod
from typing import TypeVar

from protocol.errors import PeerError
from protocol.messages.base import Message

Expected = TypeVar("Expected", bound=Message)


class Channel(ABC):
    @abstractmethod
    async def send(self, message: Message) -> None:
        """Queue a message. This does not wait for the peer."""

    @abstractmethod
    async def next_message(self) -> Message: ...

    async def receive(self, expected: type[Expected]) -> Expected:
        message = await self.next_message()
        if not isinstance(message, expected):
            raise PeerError(f"expected {expected.__name__}, received {type(message).__name__}")
        return message

    async def swap(self, message: Expected) -> Expected:
        """Send a message while the peer sends one of the same type."""
        await self.send(message)
        return await self.receive(type(message))
