"""Which side may hand out which key first.

Each side starts with a *share* of the numbers: all, none or every other one. A key's *place* is its
rank within its share. A side can *cede* the next places of its share to the peer. It stores that
before it says so, and never takes a place back, so no key is ever both sides' to hand out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

Places = Sequence[int]
"""A start and a stop."""


@dataclass(frozen=True)
class Counts:
    agreed: int = 0
    taken: int = 0  # handed out first on this side
    fetched: int = 0  # handed out by ID
    outdated: bool = False  # the home is known to be an old copy
    expired: int = 0  # handed out by the peer, and erased here unfetched
    ceded: int = 0
    last_ceded: Places = (0, 0)
    received: Sequence[Places] = ()  # of the peer's share, still to be handed out here
    received_to: int = 0
    received_taken: int = 0  # of `taken`

    @property
    def stored(self) -> int:
        return self.agreed - self.taken - self.fetched - self.expired

    @property
    def passed(self) -> int:
        """Below this place, the own share is handed out or ceded."""
        return self.taken - self.received_taken + self.ceded

    @property
    def used(self) -> int:
        """Below this place, all that the peer has ceded is handed out."""
        return self.received[0][0] if self.received else self.received_to

    def is_received(self, place: int) -> bool:
        return any(start <= place < stop for start, stop in self.received)

    def after_ceding(self, count: int) -> "Counts":
        places = self.passed, self.passed + count
        return replace(self, ceded=self.ceded + count, last_ceded=places)

    def after_receiving(self, start: int, stop: int) -> "Counts":
        runs = list(self.received)
        if runs and runs[-1][1] == start:
            start = runs.pop()[0]
        return replace(self, received=[*runs, (start, stop)], received_to=stop)

    def after_taking(self, received: int, own: int) -> "Counts":
        runs, left = [], received
        for start, stop in self.received:
            if left < stop - start:
                runs.append((start + left, stop))
            left = max(0, left - (stop - start))
        return replace(
            self,
            taken=self.taken + received + own,
            received=runs or (),
            received_taken=self.received_taken + received,
        )


@dataclass(frozen=True)
class Available:
    """The numbers of the keys that a side can hand out."""

    received: Sequence[range]
    own: range

    def __len__(self) -> int:
        return sum(map(len, self.received)) + len(self.own)

    def first(self, count: int | None, parts: int) -> tuple[list[int], range]:
        """Up to `count` keys' worth, the received ones first. A key's parts lie in one share."""
        count = len(self) if count is None else count
        of_received = min(count, sum(map(len, self.received)) // parts)
        of_own = min(count - of_received, len(self.own) // parts)
        received = list(islice(chain(*self.received), of_received * parts))
        return received, self.own[: of_own * parts]
