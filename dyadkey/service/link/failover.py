"""Which of several brokers to use. They need not be a cluster, so both sides must use the same.

A side that does not hear its peer *searches*: it connects to one broker after another, stays on
all of them, and signals on all. So the sides meet if any broker is alive for both. From then on
Alice keeps to the broker on which she first heard Bob, and he answers wherever he last heard her.
Once that broker has carried enough packets, each side leaves the others.
"""

from collections import Counter

from dyadkey.protocol.types import Role
from dyadkey.protocol.wire.session import HEARTBEAT

SILENCE = 2.5 * HEARTBEAT
_STAGGER, _LONGEST_WAIT = 1.0, 4.0  # seconds before the next broker is tried, and before the last
_PROOF = 32  # packets; far more than the signals of a search that can still be on their way


class Failover:
    """Brokers are known by their place in the list."""

    def __init__(self, count: int, role: Role) -> None:
        self.current: int | None = None
        """Where to publish. None during a search."""
        self.settled = False
        """Whether the other brokers are no longer needed."""
        self._role = role
        self._order = list(range(count))
        self._stagger = min(_STAGGER, _LONGEST_WAIT / count)
        self._search_began: float | None = None
        self._last_heard = 0.0
        self._packets: Counter[int] = Counter()

    def may_connect(self, broker: int, now: float) -> bool:
        if self.current is not None:
            return broker == self.current
        if self._search_began is None:
            self._search_began = now
        return now - self._search_began >= self._order.index(broker) * self._stagger

    def may_stay(self, broker: int) -> bool:
        return broker == self.current or not self.settled

    def on_heard(self, broker: int, now: float) -> None:
        """A packet of the peer's present session has come through this broker."""
        if self.current is None or (self._role == "bob" and not self.settled):
            self.current = broker
        self._packets[broker] += 1
        if broker != self.current:
            return
        self._last_heard = now
        if not self.settled and self._packets[broker] >= _PROOF:
            # In a cluster every node carries every packet, so the user's order can decide.
            self.current = min(each for each, n in self._packets.items() if n >= _PROOF // 2)
            self.settled = True

    def on_closed(self, broker: int) -> None:
        del self._packets[broker]
        if broker == self.current:
            self._search(broker)

    def check_silence(self, now: float) -> None:
        """A broker can stop delivering without closing the connection, or lose only the peer."""
        if self.current is not None and now - self._last_heard > SILENCE:
            self._search(self.current)

    def _search(self, first: int) -> None:
        self._order.sort(key=lambda broker: (broker != first, broker))
        self.current, self.settled, self._search_began = None, False, None
        self._packets.clear()
