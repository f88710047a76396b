"""The test of one side's samples against the plan's table."""

from math import inf

import numpy as np

from protocol.health.codes import adaptive_cost, histogram
from protocol.plan import Plan
from protocol.types import Array, Role, Samples

RAREST = 200  # bits of surprise: weights below 2^128 keep every possible symbol under this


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

    def count(self, window: Samples) -> list[Array]:
        """The counts of each sorting's classes."""
        if len(self._surprise) <= 256:
            counts = histogram(window, len(self._surprise))
            return [np.bincount(classes, counts) for classes in self._sortings]
        pairs = zip(self._sortings, self._chances, strict=True)
        return [histogram(classes.take(window), len(chances)) for classes, chances in pairs]

    def saving(self, counts: list[Array]) -> float:
        """The most that learning the frequencies saves: infinite if a value is ruled out."""
        return max(map(_saving, counts, self._chances))


def _saving(counts: Array, chances: Array) -> float:
    possible = chances > 0
    if counts[~possible].any():
        return inf
    return float(-(counts[possible] * np.log2(chances[possible])).sum()) - adaptive_cost(
        counts[possible]
    )


def _marginal(plan: Plan, role: Role) -> Array:
    if plan.weights:
        weights: Array = np.array(plan.weights, np.float64)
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
        sortings += [symbols >> (width - 4), np.minimum(surprise, RAREST)]
    return [classes.astype(np.uint8) for classes in sortings]
