"""Why the peer cannot be reached, if it cannot."""

from agent.link.connection import Connection
from agent.link.sessions import Sessions
from protocol.errors import InputError
from protocol.link.session import HEARTBEAT
from protocol.types import PEER, Role

_HINT_LASTS = 5.0
_PATIENCE = 15.0  # with --once, for a peer of another pairing


class Presence:
    def __init__(
        self, connection: Connection, sessions: Sessions, pair: str, role: Role, once: bool
    ) -> None:
        self._connection, self._sessions, self._pair, self._once = connection, sessions, pair, once
        self._peer = PEER[role].title()
        self._stranger_since: float | None = None

    def trouble(self) -> tuple[str, str] | None:
        """A state and its reason."""
        if self._connection.failure:
            return "connecting", self._connection.failure
        link, now = self._sessions.link, self._sessions.loop.time()
        if link.last_heard is not None:
            if now - link.last_heard < 2.5 * HEARTBEAT:
                return None
            return "waiting for peer", f"{self._peer} has stopped answering"
        stranger = self._connection.stranger
        if stranger and now - stranger[1] < _HINT_LASTS:
            return "waiting for peer", self._other_pairing(stranger[0], now)
        self._stranger_since = None
        if link.rejected["forged"]:
            return "waiting for peer", (
                f"messages on this topic fail authentication: if they are {self._peer}'s, the "
                "homes are from different pairings"
            )
        return "waiting for peer", f"waiting for {self._peer}"

    def _other_pairing(self, stranger: str, now: float) -> str:
        reason = (
            f"the homes may be from different pairings: this is pair {self._pair}, and the "
            f"{self._peer} waiting on this broker is of pair {stranger}. Use the two homes that "
            "one `dyadkey pair` made"
        )
        self._stranger_since = self._stranger_since or now
        if self._once and now - self._stranger_since > _PATIENCE:
            raise InputError(f"no key was agreed: {reason}")
        return reason
