"""A service notices when keys are overdue, even if what stops them raises no error."""

from statistics import median_low

_SHORTEST_LIMIT = 600.0  # seconds
_USUAL_GAPS = 10  # Keys are overdue after this many times the usual gap.
_GAPS_KEPT = 9


class Staleness:
    """This tracks how long keys have been wanted, and how long they usually take to come.

    The usual gap is the median of the last few. At most one gap is noted a minute, so that a source
    which delivers in bursts is judged by the gaps between bursts. Callers pass the time in seconds.
    """

    def __init__(self, now: float, since_commit: float, gaps: list[float]) -> None:
        self.gaps = gaps
        self._wanted_since = now - since_commit
        self._last_gap_noted = now - since_commit
        self._advances = 0

    def observe(self, now: float, advances: int, wanted: bool) -> None:
        """Restart the wait if there was progress, or if no keys are wanted.

        `advances` counts progress: it grows with new keys, and with samples that will give later
        ones.
        """
        advanced = advances > self._advances
        if advanced and now - self._last_gap_noted >= _SHORTEST_LIMIT / _USUAL_GAPS:
            self.gaps = [*self.gaps, round(now - self._wanted_since, 1)][-_GAPS_KEPT:]
            self._last_gap_noted = now
        if advanced or not wanted:
            self._advances, self._wanted_since = advances, now

    def overdue(self, now: float, stale_after: float | None) -> float | None:
        """Return the limit in seconds if keys have been wanted for longer than that, else None.

        The limit is `stale_after` if that is set, and otherwise follows from the usual gap.
        """
        limit = stale_after or max(_SHORTEST_LIMIT, _USUAL_GAPS * median_low(self.gaps or [0.0]))
        return limit if now - self._wanted_since > limit else None
