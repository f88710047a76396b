"""A session has two streams of packets, which are numbered, acknowledged, and resent until they
arrive.

A late receipt may mean a loss, or only a slow link. So when one is overdue, the sender pings. A
broker keeps the order of a topic: whatever was sent before the ping, and is still not acknowledged
when the pong comes, is lost. Only small packets are resent without that proof.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.wire.messages import Message
from dyadkey.protocol.wire.packets import (
    MAX_MESSAGE,
    Packet,
    RejectedError,
    Signal,
    cut,
    held_size,
    join,
)
from dyadkey.protocol.wire.path import SHORTEST_TIMEOUT, SMALL_PAYLOAD, Path

WINDOW = 64  # So many packets may be on their way. Brokers drop what queues up too far.
HEARTBEAT = 5.0
_LAST_RETRY = 4.0
_OPEN_PINGS = 64
# A receipt costs as much time as a message, so one may stand for several small packets.
RECEIPT_DELAY = 0.1
_RECEIPT_BYTES = 8000  # As `held_size` counts them, these are well within the least window.
# A packet counts as too large once it is lost so often in a row while pings get through.
_LOSSES_OF_PROVEN_SIZE, _LOSSES_OF_UNPROVEN_SIZE = 10, 4

Seal = Callable[[Message, int, bool, int], bytes]
"""This makes a payload from a body, its position, whether more follow, and a size to pad to."""


class Retry:
    """This timer doubles its pause each time that it fires, up to a limit."""

    def __init__(self) -> None:
        self.due = 0.0
        self._pause = self._first = SHORTEST_TIMEOUT

    def restart(self, now: float, timeout: float) -> None:
        self._pause = self._first = timeout
        self.due = now + timeout

    def fires(self, now: float) -> bool:
        if now < self.due:
            return False
        self.due = now + self._pause
        self._pause = min(2 * self._pause, max(_LAST_RETRY, self._first))
        return True


@dataclass
class _Sent:
    """This is a packet or a ping that is not answered yet."""

    payload: bytes
    serial: int  # Serials count every packet and ping that is sent, and every resend.
    time: float
    in_flight: int  # bytes that were on their way before it
    losses: int = 0


class Session:
    def __init__(self, name: str, seal: Seal, path: Path) -> None:
        self.name = name
        self.inbox: deque[Message] = deque()
        self._seal, self._path = seal, path

        self._unsent: deque[Iterator[tuple[Message, bool]]] = deque()
        self._unacknowledged: deque[_Sent] = deque()
        self._acknowledged = self._in_flight = 0
        self._pings: deque[_Sent] = deque(maxlen=_OPEN_PINGS)
        self._serial = self._last_pong = 0
        # Receipts up to this serial may have waited for a resend or a broker, and are not timed.
        self._last_disturbed = 0
        self._retry = Retry()
        self._ping_due = False

        self._received = 0
        self._early: dict[int, Packet] = {}
        self._parts: list[Message] = []
        self._parts_size = 0
        self._receipt_due = 0.0
        self._unreceipted = 0  # bytes
        self._last_ping = 0
        self._pongs_due: list[int] = []

    @property
    def delivered(self) -> bool:
        """Return whether the peer has everything that was sent."""
        return not self._unsent and not self._unacknowledged

    @property
    def due(self) -> float:
        return (
            min(self._receipt_due, self._retry.due) if self._unacknowledged else self._receipt_due
        )

    @property
    def stuck(self) -> int:
        """Return the size of a payload that does not get through although pings do, or else 0."""
        if not self._unacknowledged:
            return 0
        size, losses = len(self._unacknowledged[0].payload), self._unacknowledged[0].losses
        proven = size <= self._path.proven
        limit = _LOSSES_OF_PROVEN_SIZE if proven else _LOSSES_OF_UNPROVEN_SIZE
        return size if losses >= limit else 0

    def send(self, message: Message) -> None:
        self._unsent.append(cut(message, self._path.payload_size))

    def hurry_receipt(self) -> None:
        if self._unreceipted:
            self._receipt_due = 0.0

    def nudge(self) -> None:
        """Do not wait for the timers, since there is reason to think that packets were lost."""
        self._receipt_due = self._retry.due = 0.0
        self._ping_due, self._last_disturbed = True, self._serial

    def receive(self, packet: Packet, now: float) -> None:
        if not isinstance(packet.body, Signal):
            self._on_data(packet, now)
        elif packet.body.type == "receipt":
            self._on_receipt(packet.seq, now)
        elif packet.body.type == "ping":
            self._on_ping(packet.seq)
        elif packet.body.type == "pong":
            self._on_pong(packet.seq, now)

    def outgoing(self, now: float) -> Iterator[bytes]:
        if now >= self._receipt_due:
            self._receipt_due, self._unreceipted = now + HEARTBEAT, 0
            yield self._seal(Signal(type="receipt"), self._received, False, 0)
        while self._pongs_due:
            yield self._seal(Signal(type="pong"), self._pongs_due.pop(0), False, 0)
        yield from self._resend(now)
        if self._ping_due:
            self._ping_due = False
            yield self._ping(now)
        yield from self._send_new(now)

    def _on_data(self, packet: Packet, now: float) -> None:
        self._unreceipted += held_size(packet.body)
        urgent = packet.seq != self._received or self._early or self._unreceipted >= _RECEIPT_BYTES
        self._receipt_due = min(self._receipt_due, 0.0 if urgent else now + RECEIPT_DELAY)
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

    def _on_receipt(self, received: int, now: float) -> None:
        if not 0 < received - self._acknowledged <= len(self._unacknowledged):
            return
        while self._acknowledged < received:
            newest = self._unacknowledged.popleft()
            self._acknowledged += 1
            self._in_flight -= len(newest.payload)
        if newest.serial > self._last_disturbed:
            self._measure(newest, now)
        self._retry.restart(now, self._path.timeout)

    def _on_ping(self, serial: int) -> None:
        if serial > self._last_ping:
            self._last_ping, self._receipt_due = serial, 0.0
            self._pongs_due.append(serial)

    def _on_pong(self, serial: int, now: float) -> None:
        while self._pings and self._pings[0].serial <= serial:
            if (ping := self._pings.popleft()).serial == serial:
                self._last_pong = serial
                self._measure(ping, now)
                self._retry.restart(now, self._path.timeout)

    def _measure(self, sent: _Sent, now: float) -> None:
        self._path.on_answer(len(sent.payload), now - sent.time, sent.in_flight)

    def _resend(self, now: float) -> Iterator[bytes]:
        if not self._unacknowledged:
            self._retry.restart(now, self._path.timeout)
            return
        oldest = self._unacknowledged[0]
        lost, overdue = oldest.serial < self._last_pong, self._retry.fires(now)
        if overdue:
            self._ping_due = True
        if lost or (overdue and len(oldest.payload) <= SMALL_PAYLOAD):
            if lost:
                oldest.losses += 1
            oldest.serial = self._last_disturbed = self._next_serial()
            yield oldest.payload

    def _send_new(self, now: float) -> Iterator[bytes]:
        path, trial = self._path, None
        while self._unsent and len(self._unacknowledged) < WINDOW and self._in_flight < path.window:
            part, more = next(self._unsent[0])
            if not more:
                self._unsent.popleft()
            payload = self._seal(part, self._acknowledged + len(self._unacknowledged), more, 0)
            self._unacknowledged.append(_Sent(payload, self._next_serial(), now, self._in_flight))
            self._in_flight += len(payload)
            trial = path.on_sent(len(payload)) or trial
            yield payload
        if trial:  # It goes last, since a broker may drop the connection over it.
            yield self._ping(now, trial)

    def _ping(self, now: float, size: int = 0) -> bytes:
        serial = self._next_serial()
        payload = self._seal(Signal(type="ping"), serial, False, size)
        self._pings.append(_Sent(payload, serial, now, self._in_flight))
        return payload

    def _next_serial(self) -> int:
        self._serial += 1
        return self._serial
