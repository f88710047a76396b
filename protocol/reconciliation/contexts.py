"""What else Bob knows of a sample besides y, as a class from 0 to CLASSES − 1."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from protocol.reconciliation.layout import Frame
from protocol.types import Array, Samples

CLASSES = 8

Classifier: TypeAlias = Callable[[Frame, Samples], Array]
"""From a frame and Bob's whole stretch to the class of each of the frame's samples."""

_MOST_KNOWN = 2**19
_FIT_SIZE = 2**15
_REACHES = (4, 32, 256)  # of the local means, to either side


class Candidate(NamedTuple):
    classify: Classifier
    luck: float  # nats that it gains on the known samples even if it means nothing


class Known:
    """Decoded frames with Alice's symbols: as many as are worth learning from."""

    def __init__(self, decoded: list[tuple[Frame, Samples]], stretch: Samples) -> None:
        before = np.cumsum([0] + [frame.length for frame, _ in decoded[:-1]])
        decoded = decoded[: np.searchsorted(before, _MOST_KNOWN)]
        self.stretch = stretch
        self.frames = [frame for frame, _ in decoded]
        self.x = np.concatenate([x for _, x in decoded])
        self.y = np.concatenate([frame.take(stretch) for frame in self.frames])


def one_class(frame: Frame, y: Samples) -> Array:
    return np.zeros(frame.length, np.uint8)


def candidates(known: Known, table: Array, lags: tuple[int, ...]) -> Iterator[Candidate]:
    positions = np.concatenate([frame.positions() for frame in known.frames])
    yield from _by_noise(known, positions, table)
    if len(table) > 2:
        yield Candidate(_by_neighbours(known, positions, lags), 0)


def _by_noise(known: Known, positions: Array, table: Array) -> Iterator[Candidate]:
    """By how surprising the decoded samples nearby were, at several meanings of nearby."""
    period = known.frames[0].period
    periods = len(known.stretch) // period + 1
    surprise = np.bincount(positions // period, -np.log(table[known.y, known.x]), periods)
    sizes = np.bincount(positions // period, minlength=periods)
    for reach in sorted({max(1, periods // parts) for parts in (16, 64, 256)}):
        # A period is left out of its own score, or the classes would flatter the known samples.
        around = [_window_sums(v, np.arange(periods), reach) - v for v in (surprise, sizes)]
        level = around[0] / np.maximum(around[1], 1)
        windows = periods / (2 * reach + 1)  # each is as good as a fitted parameter
        yield Candidate(_by_period(_classes(level, _edges(level))), windows / 2)


def _by_period(classes: Array) -> Classifier:
    return lambda frame, _: np.repeat(classes, frame.stop - frame.start)[: frame.length]


def _by_neighbours(known: Known, positions: Array, lags: tuple[int, ...]) -> Classifier:
    """By what Bob's neighbouring samples add to a linear prediction of x from y."""
    offsets = [sign * lag for lag in sorted({1, 5, *lags[:6]}) for sign in (-1, 1)]
    # These sums wrap around, and their differences are right all the same.
    sums = np.zeros(len(known.stretch) + 1, np.uint32)
    np.cumsum(known.stretch, dtype=np.uint32, out=sums[1:])

    def features(at: Array) -> Iterator[Array]:
        for offset in offsets:
            yield known.stretch.take(at + offset, mode="clip")
        for reach in _REACHES:
            low, high = np.maximum(at - reach, 0), np.minimum(at + reach + 1, len(sums) - 1)
            yield (sums[high] - sums[low]) / (high - low)

    some = slice(None, None, len(positions) // _FIT_SIZE + 1)
    y = known.y[some]
    design = np.array([np.ones(len(y)), y, *features(positions[some])])
    weights = np.linalg.lstsq(design @ design.T, design @ known.x[some])[0][2:]
    edges = _edges(weights @ design[2:])

    def classify(frame: Frame, _: Samples) -> Array:
        terms = zip(weights, features(frame.positions()), strict=True)
        return _classes(sum(weight * feature for weight, feature in terms), edges)

    return classify


def _window_sums(values: Array, at: Array, reach: int) -> Array:
    sums = np.concatenate(([0], np.cumsum(values)))
    windows: Array = sums[np.minimum(at + reach + 1, len(values))] - sums[np.maximum(at - reach, 0)]
    return windows


def _edges(scores: Array) -> Array:
    edges: Array = np.sort(scores)[np.arange(1, CLASSES) * len(scores) // CLASSES]
    return edges


def _classes(scores: Array, edges: Array) -> Array:
    return np.searchsorted(edges, scores).astype(np.uint8)
