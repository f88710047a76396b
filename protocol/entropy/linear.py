"""The least-squares prediction of each sample from the samples before it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise

import numpy as np

from dyadkey.protocol.entropy.lags import SHORT, centred, periodic_part
from dyadkey.protocol.types import Array, Samples

# Picks places all over a series. A fixed stride could keep in step with the signal.

_GOLDEN_STEP = 2_654_435_761  # a prime near 2³² / φ


def scattered(count: int, size: int) -> Array:
    return np.arange(count) * _GOLDEN_STEP % size


_MEANS = (4, 16, 64, 256, 1024, 4096)  # lengths of running means
_PERIODS = 16  # that are averaged into one feature
_FIT_SIZE = 2**15
_SAMPLES_A_WEIGHT = 32
_LOCAL_LAGS, _LOCAL_PIECE = 12, 1024


@dataclass(frozen=True, repr=False)
class Window:
    """The last `size` samples of a series. The rest is their past."""

    series: Samples
    size: int
    alphabet: int
    lags: Sequence[int]  # the first is taken for a period

    @property
    def samples(self) -> Samples:
        return self.series[-self.size :]

    def earlier(self, lag: int, missing: float, kind: type[np.generic]) -> Array:
        """For each sample, the one `lag` places before it, or failing that, after it.

        So the first period of a pattern earns no more than the others, which tell about it.
        """
        stop = max(0, len(self.series) - lag)
        known = self.series[max(0, stop - self.size) : stop]
        later = self.samples[lag:][: self.size - len(known)]
        values = np.full(self.size, missing, kind)
        values[: len(later)], values[self.size - len(known) :] = later, known
        return values


def linear_prediction(window: Window, extra: Sequence[Array] = ()) -> Array:
    target = centred(window.samples)

    def features() -> Iterable[Array]:
        """Made twice over, as all of them at once would take too much memory."""
        return islice(chain(extra, features_of(window)), 2 + window.size // _SAMPLES_A_WEIGHT)

    count = min(window.size, _FIT_SIZE)
    some = np.sort(scattered(count, window.size))
    design = np.array([feature[some] for feature in features()], np.float64)
    gram = design @ design.T + 1e-6 * count * np.eye(len(design))
    weights = np.linalg.solve(gram, design @ target[some]).astype(np.float32)
    prediction = np.full(window.size, window.samples.mean(), np.float32)
    for weight, feature in zip(weights, features(), strict=True):
        prediction += weight * feature
    return prediction


def local_prediction(window: Window) -> Array:
    """From a few short lags, fitted afresh for each piece. It follows a wave that changes pitch."""
    rows = [window.earlier(lag, 0, np.float32) for lag in range(_LOCAL_LAGS + 1)]
    prediction = np.empty(window.size, np.float32)
    pieces = max(1, window.size // _LOCAL_PIECE)
    for start, stop in pairwise(window.size * i // pieces for i in range(pieces + 1)):
        design = np.array([row[start:stop] for row in rows], np.float64)
        target, design[0] = design[0].copy(), 1
        weights = np.linalg.solve(design @ design.T + 1e-3 * np.eye(len(rows)), design @ target)
        prediction[start:stop] = weights @ design
    return prediction


def running_mean(values: Array, length: int) -> Array:
    """Of the `length` values before each one, with zeros before the first."""
    sums = np.zeros(length + 1 + len(values))
    np.cumsum(values, dtype=np.float64, out=sums[length + 1 :])
    means: Array = ((sums[length:-1] - sums[: len(values)]) / length).astype(np.float32)
    return means


def features_of(window: Window) -> Iterator[Array]:
    """The most useful first, for a short window takes only a few."""
    mean = float(window.samples.mean())

    def earlier(lag: int) -> Array:
        return window.earlier(lag, mean, np.float32) - np.float32(mean)

    yield earlier(1)
    yield periodic_part(centred(window.samples))
    yield from (earlier(lag) for lag in window.lags if lag > 1)
    recent = window.series[-window.size - _MEANS[-1] :] - np.float32(mean)
    for length in _MEANS:
        yield running_mean(recent, length)[-window.size :]
    for period in window.lags[:1]:
        multiples = range(period, len(window.series), period)[:_PERIODS]
        yield sum(map(earlier, multiples), np.zeros(window.size, np.float32)) / _PERIODS
    yield from (earlier(lag) for lag in range(2, SHORT + 1) if lag not in window.lags)
