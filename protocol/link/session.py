"""One session's two streams of packets: numbered, acknowledged, and resent until they arrive."""

from collections import deque
from collections.abc import Callable, Iterator

from protocol.errors import PeerError
from protocol.messages.base import Message
from protocol.wire import MAX_MESSAGE, Packet, RejectedError, Signal, cut, held_size, join

WINDOW = 64  # packets on their way; brokers drop what queues up too far
FIRST_RETRY = 1.0
LAST_RETRY = 4.0
HEARTBEAT = 5.0

Seal = Callable[[Message, str, int, bool], bytes]
"""Makes a payload from a body, the session, the position, and whether more parts follow."""


class Retry:
    """A timer that backs off."""

    def __init__(self) -> None:
        self.due = 0.0
        self._pause = FIRST_RETRY

    def restart(self, now: float) -> None:
        self._pause = FIRST_RETRY
        self.due = now + FIRST_RETRY

    def fires(self, now: float) -> bool:
        if now < self.due:
            return False
        self.due = now + self._pause
        self._pause = min(2 * self._pause, LAST_RETRY)
        return True


class Session:
    def __init__(self, name: str, seal: Seal) -> None:
        self.name = name
        self.inbox: deque[Message] = deque()
        self._seal = seal

        self._unsent: deque[tuple[Message, bool]] = deque()
        self._unacknowledged: deque[bytes] = deque()
        self._acknowledged = 0
        self._retry = Retry()
        self._suspect = 0  # packets below this number were on their way when one was lost

        self._received = 0
        self._early: dict[int, Packet] = {}
        self._parts: list[Message] = []
        self._parts_size = 0
        self._receipt_due = 0.0

    @property
    def delivered(self) -> bool:
        """Whether the peer has everything that was sent."""
        return not self._unsent and not self._unacknowledged

    @property
    def due(self) -> float:
        return (
            min(self._receipt_due, self._retry.due) if self._unacknowledged else self._receipt_due
        )

    def send(self, message: Message) -> None:
        self._unsent.extend(cut(message))

    def nudge(self) -> None:
        """There is reason to think that packets were lost, so do not wait for the timers."""
        self._receipt_due = self._retry.due = 0.0

    def on_receipt(self, received: int, now: float) -> None:
        if not 0 < received - self._acknowledged <= len(self._unacknowledged):
            return
        while self._acknowledged < received:
            self._unacknowledged.popleft()
            self._acknowledged += 1
        self._retry.restart(now)
        if received < self._suspect:
            self._retry.due = now

    def on_data(self, packet: Packet) -> None:
        self._receipt_due = 0.0
        if not 0 <= packet.seq - self._received < WINDOW or packet.seq in self._early:
            raise RejectedError("stale")
        self._early[packet.seq] = packet
        while following := self._early.pop(self._received, None):
            self._received += 1
            self._parts.append(following.body)
            self._parts_size += held_size(following.body)
            if self._parts_size > MAX_MESSAGE:
                raise PeerError("a message is over the size limit")
            if not following.more:
                self.inbox.append(join(self._parts))
                self._parts, self._parts_size = [], 0

    def outgoing(self, now: float) -> Iterator[bytes]:
        if now >= self._receipt_due:
            self._receipt_due = now + HEARTBEAT
            yield self._seal(Signal(type="receipt"), self.name, self._received, False)
        if not self._unacknowledged:
            self._retry.restart(now)
        elif self._retry.fires(now):
            self._suspect = max(self._suspect, self._acknowledged + len(self._unacknowledged))
            yield self._unacknowledged[0]
        while self._unsent and len(self._unacknowledged) < WINDOW:
            part, more = self._unsent.popleft()
            position = self._acknowledged + len(self._unacknowledged)
            self._unacknowledged.append(self._seal(part, self.name, position, more))
            yield self._unacknowledged[-1]
