"""To a half of a scheme, the public channel is reliable, ordered and authenticated."""

import types
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Coroutine, Generator
from typing import Any, Generic, NamedTuple, TypeVar

from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.types import Role
from dyadkey.protocol.wire.messages import Message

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


# Both halves of a scheme can run against each other in memory.

Result = TypeVar("Result")
Party = Callable[[Channel], Coroutine[Any, Any, Result]]
MessageLog = list[tuple[Role, Message]]


class Discussion(NamedTuple, Generic[Result]):
    alice: Result
    bob: Result
    transcript: MessageLog


def discuss(alice: Party[Result], bob: Party[Result]) -> Discussion[Result]:
    """Run the halves in turn, each until it has to wait. No event loop is involved."""
    transcript: MessageLog = []
    to_alice: deque[Message] = deque()
    to_bob: deque[Message] = deque()
    running = {
        "alice": alice(_End("alice", to_alice, to_bob, transcript)),
        "bob": bob(_End("bob", to_bob, to_alice, transcript)),
    }
    results: dict[str, Result] = {}
    try:
        while len(results) < 2:
            progress = len(transcript) + len(results)
            for role, half in running.items():
                if role not in results:
                    try:
                        half.send(None)
                    except StopIteration as finished:
                        results[role] = finished.value
            if progress == len(transcript) + len(results):
                raise PeerError("a half waits for a message that will never be sent")
    finally:
        for half in running.values():
            half.close()
    return Discussion(results["alice"], results["bob"], transcript)


class _End(Channel):
    def __init__(
        self, role: Role, inbox: deque[Message], outbox: deque[Message], transcript: MessageLog
    ) -> None:
        self._role = role
        self._inbox = inbox
        self._outbox = outbox
        self._transcript = transcript

    async def send(self, message: Message) -> None:
        self._transcript.append((self._role, message))
        self._outbox.append(message)

    async def next_message(self) -> Message:
        while not self._inbox:
            await _yield_turn()
        return self._inbox.popleft()


@types.coroutine
def _yield_turn() -> Generator[None, None, None]:
    yield
