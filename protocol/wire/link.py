"""Finding the peer, and agreeing on a fresh session.

Alice sends `connect` with a nonce. Bob answers `accept` with her nonce and his own, and the two
together name the session. He changes nothing until a packet arrives under that name, so a replay
cannot end a session. To a packet of a session that he does not have, he answers `reset`.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.types import Random, Role
from dyadkey.protocol.wire.messages import Message
from dyadkey.protocol.wire.packets import (
    MAX_MESSAGE,
    Packet,
    Reason,
    RejectedError,
    Signal,
    cut,
    held_size,
    join,
    seal,
    unseal,
)

# One session's two streams of packets: numbered, acknowledged, and resent until they arrive.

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


_NONCE = 12


@dataclass(frozen=True)
class Credentials:
    pair: str
    role: Role
    key: bytes = field(repr=False)


class Link:
    """Feed it payloads and the time; publish what `outgoing` yields; call that again by `due`."""

    def __init__(self, credentials: Credentials, random: Random) -> None:
        self.session: Session | None = None
        self.rejected: Counter[Reason] = Counter()
        self.last_heard: float | None = None
        self._credentials = credentials
        self._random = random
        self._nonce = self._new_nonce()
        self._retry = Retry()
        self._answers: list[bytes] = []

    @property
    def due(self) -> float:
        return self.session.due if self.session else self._retry.due

    def end_session(self) -> None:
        if self.session and self._credentials.role == "bob":
            self._answer("reset", self.session.name)
        self.session = None
        self._retry = Retry()

    def nudge(self) -> None:
        """Send at once what is waiting for a timer, as after reconnecting to the broker."""
        self._retry = Retry()
        if self.session:
            self.session.nudge()

    def receive(self, payload: bytes, now: float) -> None:
        try:
            packet = unseal(payload, self._credentials.key)
            if packet.pair != self._credentials.pair:
                raise RejectedError("forged")
            if packet.sender == self._credentials.role:
                raise RejectedError("reflected")
            if self._credentials.role == "alice":
                self._as_alice(packet, now)
            else:
                self._as_bob(packet, now)
        except RejectedError as rejection:
            self.rejected[rejection.reason] += 1
        except PeerError:
            self.rejected["malformed"] += 1
            self.end_session()

    def outgoing(self, now: float) -> Iterator[bytes]:
        answers, self._answers = self._answers, []
        yield from answers
        if self.session:
            yield from self.session.outgoing(now)
        elif self._retry.fires(now):
            if self._credentials.role == "alice":
                yield self._seal(Signal(type="connect"), self._nonce)
            else:
                yield self._seal(Signal(type="reset"), "")  # tells a waiting Alice to try now

    def _as_alice(self, packet: Packet, now: float) -> None:
        signal = _signal(packet)
        if signal == "reset":
            if self.session and packet.session == self.session.name:
                self.end_session()
            elif not packet.session:
                self.nudge()
        elif signal == "accept":
            if packet.session.startswith(self._nonce):
                self._start_session(packet.session, now)
        else:
            self._in_session(packet, now)

    def _as_bob(self, packet: Packet, now: float) -> None:
        if _signal(packet) == "connect":
            self._answer("accept", packet.session[: 2 * _NONCE] + self._nonce)
            return
        if packet.session.endswith(self._nonce):
            self._start_session(packet.session, now)
        if not self.session or packet.session != self.session.name:
            self._answer("reset", packet.session)
        self._in_session(packet, now)

    def _start_session(self, name: str, now: float) -> None:
        self.session = Session(name, self._seal)
        self.last_heard = now
        self._nonce = self._new_nonce()

    def _in_session(self, packet: Packet, now: float) -> None:
        if not self.session or packet.session != self.session.name:
            raise RejectedError("stale")
        self.last_heard = now
        signal = _signal(packet)
        if signal is None:
            self.session.on_data(packet)
        elif signal == "receipt":
            self.session.on_receipt(packet.seq, now)

    def _answer(self, signal: str, session: str) -> None:
        self._answers.append(self._seal(Signal.model_validate({"type": signal}), session))

    def _seal(self, body: Message, session: str, seq: int = 0, more: bool = False) -> bytes:
        own = self._credentials
        packet = Packet(
            v=1, pair=own.pair, sender=own.role, session=session, seq=seq, more=more, body=body
        )
        return seal(packet, own.key)

    def _new_nonce(self) -> str:
        return self._random(_NONCE).hex()


def _signal(packet: Packet) -> str | None:
    return packet.body.type if isinstance(packet.body, Signal) else None
