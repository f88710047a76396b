"""The test of one side's samples against the plan's table."""

import numpy as np

from protocol.health.codes import adaptive_cost
from protocol.plan import Plan
from protocol.types import Array, Role, Samples

CLASSES = 256


class TableFit:
    """A side's marginal, and ways to sort its symbols into few enough classes to count."""

    def __init__(self, plan: Plan, role: Role) -> None:
        chances = _marginal(plan, role)
        self._surprise = -np.log2(chances, out=np.full(len(chances), -np.inf), where=chances > 0)
        self._sortings = _sortings(self._surprise)
        self._chances = [np.bincount(classes, chances) for classes in self._sortings]

    def cost(self, window: Samples) -> float:
        """Bits under the table: infinite if it rules out one of the samples."""
        return float(self._surprise.take(window).sum())

    def count(self, window: Samples) -> Array:
        """A row of counts for each sorting. The counts of several windows may be added."""
        return np.array([np.bincount(c.take(window), minlength=CLASSES) for c in self._sortings])

    def saving(self, counts: Array) -> float:
        """The most that learning the frequencies saves against the table, at a finite `cost`."""
        savings = []
        for row, chances in zip(counts, self._chances, strict=True):
            possible = np.flatnonzero(chances)
            seen = row[possible]
            savings.append(float(-(seen * np.log2(chances[possible])).sum()) - adaptive_cost(seen))
        return max(savings)


def _marginal(plan: Plan, role: Role) -> Array:
    if plan.weights:
        weights = np.array(plan.weights, np.float64)
    else:
        column = 0 if role == "alice" else 1
        symbols = np.fromiter((row[column] for row in plan.joint), np.int64)
        masses = np.fromiter((row[2] for row in plan.joint), np.float64)
        weights = np.bincount(symbols, masses, plan.alphabet_of(role))
    return np.asarray(weights / weights.sum())


def _sortings(surprise: Array) -> list[Array]:
    """Each byte of a symbol; for wide alphabets also its top four bits, and how rare it is."""
    symbols = np.arange(len(surprise))
    width = max(1, (len(surprise) - 1).bit_length())
    sortings = [symbols >> shift & 255 for shift in range(0, width, 8)]
    if width > 4:
        sortings += [symbols >> (width - 4), np.minimum(surprise, CLASSES - 1)]
    return [classes.astype(np.uint8) for classes in sortings]
