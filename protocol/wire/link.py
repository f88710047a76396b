"""The link finds the peer, and agrees on a fresh session with it.

Alice sends `connect` with a nonce. Bob answers `accept` with her nonce and his own, and the two
together name the session. He changes nothing until a packet arrives under that name, so a replay
cannot end a session. To a packet of a session that he does not have, he answers `reset`.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.types import Random, Role
from dyadkey.protocol.wire.messages import Message
from dyadkey.protocol.wire.packets import Packet, Reason, RejectedError, Signal, seal, unseal
from dyadkey.protocol.wire.path import Path
from dyadkey.protocol.wire.session import Retry, Session

_NONCE = 12


@dataclass(frozen=True)
class Credentials:
    pair: str
    role: Role
    key: bytes = field(repr=False)


class Link:
    """A link does no I/O. Pass it payloads and the time, publish what `outgoing` yields, and call
    that again by the time `due`."""

    def __init__(self, credentials: Credentials, random: Random) -> None:
        self.session: Session | None = None
        self.rejected: Counter[Reason] = Counter()
        self.last_heard: float | None = None
        self.path = Path()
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

    def give_up_if_stuck(self) -> int:
        """End a session whose next packet is too large for the broker. Return that size, or else 0.

        Cutting the packet again would put two different ones at the same position.
        """
        size = self.session.stuck if self.session else 0
        if size <= self.path.floor:
            return 0
        self.path.on_refused(size)
        self.end_session()
        return size

    def receive(self, payload: bytes, now: float) -> bool:
        """Handle a payload, and return whether it is the peer's and belongs to the present
        session."""
        try:
            packet = unseal(payload, self._credentials.key)
            if packet.pair != self._credentials.pair:
                raise RejectedError("forged")
            if packet.sender == self._credentials.role:
                raise RejectedError("reflected")
        except RejectedError as rejection:
            self.rejected[rejection.reason] += 1
            return False
        try:
            if self._credentials.role == "alice":
                self._as_alice(packet, now)
            else:
                self._as_bob(packet, now)
        except RejectedError as rejection:
            self.rejected[rejection.reason] += 1
        except PeerError:
            self.rejected["malformed"] += 1
            self.end_session()
        return self.session is not None and self.session.name == packet.session

    def outgoing(self, now: float) -> Iterator[bytes]:
        answers, self._answers = self._answers, []
        yield from answers
        if self.session:
            yield from self.session.outgoing(now)
        elif self._retry.fires(now):
            if self._credentials.role == "alice":
                yield self._seal(self._nonce, Signal(type="connect"))
            else:
                yield self._seal("", Signal(type="reset"))  # A waiting Alice then tries at once.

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
        self.session = Session(name, partial(self._seal, name), self.path)
        self.last_heard = now
        self._nonce = self._new_nonce()

    def _in_session(self, packet: Packet, now: float) -> None:
        if not self.session or packet.session != self.session.name:
            raise RejectedError("stale")
        self.last_heard = now
        self.session.receive(packet, now)

    def _answer(self, signal: str, session: str) -> None:
        self._answers.append(self._seal(session, Signal.model_validate({"type": signal})))

    def _seal(
        self, session: str, body: Message, seq: int = 0, more: bool = False, size: int = 0
    ) -> bytes:
        own = self._credentials
        packet = Packet(
            v=1, pair=own.pair, sender=own.role, session=session, seq=seq, more=more, body=body
        )
        return seal(packet, own.key, size)

    def _new_nonce(self) -> str:
        return self._random(_NONCE).hex()


def _signal(packet: Packet) -> str | None:
    return packet.body.type if isinstance(packet.body, Signal) else None
