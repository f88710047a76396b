"""The predictors of `bounded`. Each sorts samples into contexts, and counts what follows each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dyadkey.protocol.entropy.linear import (
    Window,
    linear_prediction,
    local_prediction,
    running_mean,
)
from dyadkey.protocol.types import Array

MAX_CELLS = 2**20
_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16)
_SAMPLES_A_CELL = 64


@dataclass(frozen=True, repr=False)
class Predictor:
    contexts: "Array | int"  # of each sample, below `count`
    count: int
    symbols: Array  # the samples, or a relabelling of them that the past decides


def predictors_of(window: Window) -> Iterator[Predictor]:
    """Frequencies, short contexts, long lags, the place in a period, and weighted sums."""
    samples, base = window.samples, window.alphabet
    yield Predictor(0, 1, samples)
    yield from _by_lags(window, range(1, _ORDERS[-1] + 1))
    yield from _by_lags(window, window.lags)
    for period in window.lags[:1]:
        multiples = range(period, len(window.series), period)
        yield from _by_lags(window, multiples[:4])
        if period * base <= MAX_CELLS:
            yield Predictor(np.arange(window.size) % period, period, samples)
    yield from by_guess(window, linear_prediction(window))
    yield from by_guess(window, local_prediction(window))


def by_guess(window: Window, guess: Array) -> Iterator[Predictor]:
    samples = window.samples
    count = int(np.clip(window.size // (2 * _SAMPLES_A_CELL * window.alphabet), 4, 64))
    level = classes(guess, count)
    yield Predictor(level, count, samples)
    unrest = classes(running_mean(np.abs(samples - guess), 16), 4)
    yield Predictor(level // 2 * 4 + unrest, 2 * count + 4, samples)
    if window.alphabet > 4:  # the guess may be finer than any number of classes
        quarters = np.floor(4 * guess).astype(np.int32)
        misses = (samples - (quarters >> 2)) % window.alphabet
        yield Predictor((quarters & 3) * 4 + unrest, 16, misses)


def classes(scores: Array, count: int) -> Array:
    """Sorts scores into `count` classes of about equal size."""
    some = np.sort(scores[:: len(scores) // 2**14 | 1])
    edges = some[np.arange(1, count) * len(some) // count]
    return np.searchsorted(edges, scores).astype(np.int32)


def costs(predictor: Predictor, alphabet: int) -> Array:
    """-log2 of each sample's frequency in its context.

    Counting a sample towards its own prediction flatters the predictor, and so errs on the safe
    side. Where samples are too thinly spread for that to mean anything, each is left out.
    """
    cells = np.asarray(predictor.contexts, np.intp) * alphabet + predictor.symbols
    counts = np.bincount(cells, minlength=predictor.count * alphabet)
    seen = np.flatnonzero(counts)
    count, total = counts[seen], counts.reshape(-1, alphabet).sum(axis=1)[seen // alphabet]
    table = np.zeros(len(counts), np.float32)
    if predictor.count == 1 or len(seen) * _SAMPLES_A_CELL <= len(cells):
        table[seen] = np.log2(total / count)
    else:
        table[seen] = np.log2(total / (count - 1 + 1 / alphabet))
    return table.take(cells)


def _by_lags(window: Window, lags: Sequence[int]) -> Iterator[Predictor]:
    """Contexts of ever more of these lags."""
    contexts, count = np.zeros(window.size, np.int32), 1
    for order, lag in enumerate(lags, 1):
        count *= window.alphabet
        if count * window.alphabet > MAX_CELLS:
            return
        contexts = contexts * window.alphabet + window.earlier(lag, 0, np.int32)
        if order in _ORDERS:
            yield Predictor(contexts, count, window.samples)
