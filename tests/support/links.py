"""Both ends of a link, with their connections and without an agreement, on one event loop."""

import asyncio
import random
from contextlib import asynccontextmanager

from dyadkey.protocol.types import PEER
from dyadkey.protocol.wire.link import Credentials, Link
from dyadkey.protocol.wire.messages import W1
from dyadkey.service.home.settings import Settings
from dyadkey.service.link.connection import Connection, Presence
from dyadkey.service.link.sessions import Sessions


class End:
    def __init__(self, role, pair="0" * 16, **settings):
        self.role, self._pair, self._task, self._channel = role, pair, None, None
        link = Link(Credentials(pair, role, bytes(32)), random.Random(role).randbytes)
        self.sessions = Sessions(link, asyncio.get_running_loop())
        self.connect(**settings)

    def connect(self, **settings):
        """With new settings, as after SIGHUP."""
        self.connection = Connection(
            self.sessions, Settings(topic=self._pair, **settings), self._pair, self.role
        )
        self.presence = Presence(self.connection, self.sessions, self._pair, self.role)
        if self._task:
            self._task.cancel()
        self._task = asyncio.create_task(self.connection.run())

    async def channel(self):
        """That of the first session."""
        self._channel = self._channel or await self.sessions.next()
        return self._channel

    async def close(self):
        assert not self._task.done(), self._task.exception()
        self.sessions.stop()
        self._task.cancel()
        await asyncio.wait([self._task])


@asynccontextmanager
async def both_ends(alice=None, bob=None, **shared):
    ends = [End(role, **shared | (own or {})) for role, own in zip(PEER, (alice, bob), strict=True)]
    try:
        yield ends
    finally:
        for end in ends:
            await end.close()


async def exchange(ends, size=100, times=1):
    """A message goes each way, within the first session."""
    message = W1(rounds=1, seed=random.Random(size).randbytes(size))
    channels = [await end.channel() for end in ends]
    for _ in range(times):
        for sender, receiver in (channels, channels[::-1]):
            await sender.send(message)
            assert await receiver.next_message() == message
