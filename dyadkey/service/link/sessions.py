"""The link runs on the I/O loop, and its sessions are offered to the agreement's loop.

The two loops may be in different threads, so that no computation can stall the connection.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from dyadkey.protocol.errors import DyadkeyError
from dyadkey.protocol.wire.channel import Channel
from dyadkey.protocol.wire.link import Link
from dyadkey.protocol.wire.messages import Abort, Message
from dyadkey.protocol.wire.session import Session
from dyadkey.service.console import log

_FLUSH_TIMEOUT = 3.0
_PAUSE_AFTER_FAULT = 1.0


class SessionEndedError(Exception):
    """The session has ended, for example because the peer has restarted."""


class PeerStoppedError(DyadkeyError):
    """The peer has said that it cannot go on."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"the other side has stopped, over {reason}: see its log")
        self.reason = reason


class Sessions:
    """This drives a link and its timer, and makes a channel for each of its sessions.

    Create it and call it on the I/O loop. Only `next` is for the agreement's loop.
    """

    def __init__(self, link: Link, agreement_loop: asyncio.AbstractEventLoop) -> None:
        self.link = link
        self.transmit: Callable[[bytes], None] = lambda payload: None
        self.loop = asyncio.get_running_loop()
        self._agreement_loop = agreement_loop
        self._new: asyncio.Queue[SessionChannel] = asyncio.Queue()
        self._channel: SessionChannel | None = None
        self._timer: asyncio.Handle = self.loop.call_soon(self._step)

    async def next(self) -> "SessionChannel":
        """Wait for the next session, and return its channel."""
        return await self._new.get()

    def receive(self, payload: bytes, on_heard: Callable[[], None] = lambda: None) -> bool:
        """Pass a payload to the link, and return whether it belongs to the present session.

        If it does, call `on_heard` before any answer is sent.
        """
        if heard := self.link.receive(payload, self.loop.time()):
            on_heard()
        self._step()
        return heard

    def nudge(self) -> None:
        self.link.nudge()
        self._step()

    def stop(self) -> None:
        self._timer.cancel()

    def send(self, session: Session, message: Message) -> None:
        session.send(message)
        self._step()

    def hurry_receipt(self, session: Session) -> None:
        session.hurry_receipt()
        self._step()

    def end(self, session: Session) -> None:
        if session is self.link.session:
            self.link.end_session()
            self._step()

    def _step(self) -> None:
        """Hand new sessions and messages to the agreement, send what is due, and set the timer."""
        if refused := self.link.give_up_if_stuck():
            log.warning(
                f"the broker keeps dropping a payload of {refused:,} bytes: starting a new "
                "session, with smaller ones"
            )
        session, hand_over = self.link.session, self._agreement_loop.call_soon_threadsafe
        if self._channel and self._channel.session is not session:
            hand_over(self._channel.deliver, None)
            self._channel = None
        if session and not self._channel:
            self._channel = SessionChannel(self, session)
            hand_over(self._new.put_nowait, self._channel)
        while self._channel and self._channel.session.inbox:
            hand_over(self._channel.deliver, self._channel.session.inbox.popleft())
        for payload in self.link.outgoing(self.loop.time()):
            self.transmit(payload)
        self._timer.cancel()
        self._timer = self.loop.call_later(max(0.001, self.link.due - self.loop.time()), self._step)


class SessionChannel(Channel):
    """This is one session, as the agreement's loop sees it."""

    def __init__(self, sessions: Sessions, session: Session) -> None:
        self.session = session
        self._sessions = sessions
        self._messages: list[Message] = []
        self._arrived = asyncio.Event()
        self._over = asyncio.Event()

    def deliver(self, message: Message | None) -> None:
        """Queue a message from the peer. None means that the session has ended."""
        if message is None:
            self._over.set()
        else:
            self._messages.append(message)
        self._arrived.set()

    async def send(self, message: Message) -> None:
        self._sessions.loop.call_soon_threadsafe(self._sessions.send, self.session, message)
        await asyncio.sleep(0)

    async def next_message(self) -> Message:
        await self._arrived.wait()
        if self._over.is_set():
            raise SessionEndedError
        message = self._messages.pop(0)
        if not self._messages:
            self._arrived.clear()
        if isinstance(message, Abort):
            raise PeerStoppedError(message.reason)
        return message

    async def has_message(self, timeout: float) -> bool:
        """Return whether `next_message` has something to return or raise within the timeout."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self._arrived.wait()
        return self._arrived.is_set()

    async def flush(self) -> None:
        """Wait briefly for the last messages and receipts to arrive. Call this before exiting."""
        self._sessions.loop.call_soon_threadsafe(self._sessions.hurry_receipt, self.session)
        with suppress(TimeoutError):
            async with asyncio.timeout(_FLUSH_TIMEOUT):
                await asyncio.sleep(0.05)
                while not (self.session.delivered or self._over.is_set()):
                    await asyncio.sleep(0.05)

    async def ended(self) -> None:
        """Wait until the session has ended."""
        await self._over.wait()

    async def close(self) -> None:
        """End the session after a pause, so that a lasting fault does not cause a busy loop."""
        await asyncio.sleep(_PAUSE_AFTER_FAULT)
        self._sessions.loop.call_soon_threadsafe(self._sessions.end, self.session)
