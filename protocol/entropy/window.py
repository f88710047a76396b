"""A window holds the samples that one fit covers, their past, and what else Eve knows of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dyadkey.protocol.types import Array, Samples

PIECE = 2**10  # The best predictor is chosen afresh for every so many samples.
_CLEAR_SAVING = 0.01  # A predictor's reach counts if it saves this share of the cost.


@dataclass(frozen=True, repr=False)
class Window:
    """A window is the last `size` samples of a series. The rest of the series is their past."""

    series: Samples
    size: int
    alphabet: int
    lags: Sequence[int] = ()  # The first lag is taken for a period.
    edges: Sequence[float] = ()  # These are the quantiser's edges, if there is one.
    width: int = 1  # A row has so many symbols, as far as that is known.
    features: Sequence[Array] = ()  # Each feature is a public number for each sample.
    labels: Sequence[Array] = ()  # Each of these is a public class for each sample.

    @property
    def samples(self) -> Samples:
        return self.series[-self.size :]

    @cached_property
    def bounds(self) -> Array:
        """Return the bounds of the symbols' bins, less the window's mean. A bin is about 1 wide."""
        edges = np.array(self.edges) if len(self.edges) > 1 else np.arange(self.alphabet - 1.0)
        steps = np.diff(edges) if len(edges) > 1 else np.ones(1)
        bounds = np.r_[edges[0] - 1.5 * steps[0], edges, edges[-1] + 1.5 * steps[-1]]
        bounds = (bounds - bounds[0]) / np.median(steps)
        shares = np.bincount(self.samples[:: self.size // 2**14 | 1], minlength=self.alphabet)
        mean = shares @ (bounds[1:] + bounds[:-1]) / 2 / shares.sum()
        return np.asarray(bounds - mean, np.float32)

    def values_of(self, symbols: Array) -> Array:
        """Return the centres of the symbols' bins, less the window's mean."""
        values: Array = ((self.bounds[1:] + self.bounds[:-1]) / 2)[symbols]
        return values

    @cached_property
    def values(self) -> Array:
        return self.values_of(self.samples)

    def with_past(self, reach: int) -> Array:
        """Return the `reach` values before the window, zero if unknown, and then its own."""
        past = self.values_of(self.series[: -self.size][-reach:])
        return np.concatenate([np.zeros(reach - len(past), np.float32), past, self.values])

    def earlier(self, lag: int) -> Samples:
        """Return the sample `lag` places before each one, or failing that, `lag` places after it.

        So the first period of a pattern earns no more than the later ones, which tell about it.
        """
        stop = max(0, len(self.series) - lag)
        known = self.series[max(0, stop - self.size) : stop]
        if len(known) == self.size:
            return known
        later = self.samples[lag:][: self.size - len(known)]
        symbols = np.full(self.size, self.samples.mean().round(), self.series.dtype)
        symbols[: len(later)], symbols[self.size - len(known) :] = later, known
        return symbols


def piece_sums(each: Array) -> Array:
    """Return the sum over each piece of PIECE samples."""
    return np.add.reduceat(each, np.arange(0, len(each), PIECE), dtype=np.float32)


def by_sample(pieces: Array, size: int) -> Array:
    """Repeat each piece's value for all of its samples."""
    return np.repeat(pieces, PIECE)[:size]


class LeastCosts:
    """This keeps the costs of `size` samples, each piece's under its best predictor so far."""

    def __init__(self, size: int) -> None:
        self.each = np.zeros(size, np.float32)
        self.reach = 0  # Parities or repeated packets reach back so many samples.
        self._sums = np.full(-(-size // PIECE), np.inf)

    @property
    def total(self) -> float:
        return float(self._sums.sum())

    def offer(self, costs: Array, overfit_penalty: float = 0.0, reach: int = 0) -> None:
        """Keep these costs for each piece in which they are lower by more than the penalty.

        A rich fit seems to save `overfit_penalty` bits a sample even on noise. If it saves more, it
        counts in full, since the cost of learning a real pattern is no secret. `reach` is how
        far back the predictor looks.
        """
        each, before = costs[-len(self.each) :], self.total
        sums = piece_sums(each)
        better = sums + overfit_penalty * min(PIECE, len(each)) < self._sums
        if better.any():
            np.copyto(self.each, each, where=by_sample(better, len(each)))
            self._sums[better] = sums[better]
        if self.total < (1 - _CLEAR_SAVING) * before:
            self.reach = max(self.reach, reach)
