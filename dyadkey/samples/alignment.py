"""Which of two sides' ordered rows belong together.

Both services run this on the same public lists, so all that they must agree on is in integers.
An index becomes a *position*, which rises through wraps and restarts. Rows are paired where
Alice's position is Bob's plus an *offset*. That is 0 unless the sides count from different laps,
or one clock has stepped.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.types import Array
from dyadkey.samples.order import Order, select, usual_gap
from dyadkey.samples.types import Rows

LARGEST = 2**60  # of a position or an offset, so that sums of a few cannot overflow
_DAY = 86_400_000_000  # microseconds

LANDMARK_VALUES = 512
_LANDMARK_ROWS, _LANDMARK_COLUMNS = 16, 32  # at least, and at most
_SEARCHED_GAPS, _SEARCHED_LAPS = 2**18, 2**12
_STANDS_OUT = 7  # standard deviations


class Timeline:
    """The positions of Alice's (0) and Bob's (1) rows. Each list starts in lap 0."""

    def __init__(self, alice: Array, bob: Array, timed: bool) -> None:
        indices = [alice, bob]
        low, high = min(int(i.min()) for i in indices), max(int(i.max()) for i in indices)
        self.laps = [np.append(0, np.cumsum(index[1:] <= index[:-1])) for index in indices]
        self.most_laps = max(int(laps[-1]) for laps in self.laps)
        if (high - low + 1) * (16 * self.most_laps + 1) >= LARGEST:  # only their order can be kept
            distinct = np.unique(np.concatenate(indices))
            indices = [np.searchsorted(distinct, index) for index in indices]
            low, high, timed = 0, len(distinct), False
        self.gap = usual_gap(*indices)
        self.tolerance = (self.gap - 1) // 2 if timed else 0
        self.modulus = _modulus(low, high, self.gap if timed else None) if self.most_laps else 0
        self.positions = [
            index - low + laps * self.modulus
            for index, laps in zip(indices, self.laps, strict=True)
        ]

    def nearest_lap(self, offset: int) -> int:
        """The offset, or a lap more or less if the lists then start closer together."""
        apart = int(self.positions[0][0]) - int(self.positions[1][0])
        choices = offset, offset - self.modulus, offset + self.modulus
        return min(choices, key=lambda choice: abs(apart - choice))

    def pairs(self, offset: int, starts: Sequence[int] = (0, 0)) -> list[Array]:
        """Each side's rows that are nearest to each other, within the tolerance."""
        alice, bob = self.positions[0][starts[0] :], self.positions[1][starts[1] :] + offset
        if not len(alice) or not len(bob):
            return [np.empty(0, np.int64)] * 2
        nearest = _nearest(bob, alice)
        close = np.flatnonzero(np.abs(bob[nearest] - alice) <= self.tolerance)
        if self.tolerance:
            close = close[_nearest(alice, bob[nearest[close]]) == close]
        return [close + starts[0], nearest[close] + starts[1]]

    def rows_through(self, position: int, offset: int) -> list[int]:
        """How many rows each side has up to one of Alice's positions."""
        ends = position + self.tolerance, position + self.tolerance - offset
        return [
            int(np.searchsorted(positions, end, "right"))
            for positions, end in zip(self.positions, ends, strict=True)
        ]

    def offset_from(self, rows: Sequence[int], offset: int) -> int:
        """The offset for later lists, which start at these rows."""
        laps = int(self.laps[1][rows[1]]) - int(self.laps[0][rows[0]])
        return max(-LARGEST, min(offset + laps * self.modulus, LARGEST))

    def ticks(self, positions: Array) -> Array:
        """The positions counted in usual gaps, so that a step above 1 is a loss."""
        steps = np.maximum(1, (np.diff(positions) + self.gap // 2) // self.gap)
        return np.append(0, np.cumsum(steps))[: len(positions)]


def _modulus(low: int, high: int, gap: int | None) -> int:
    """Where the index wraps. Any larger number pairs the same rows, and only widens a gap."""
    span = high + (gap or 1) - (0 if 0 <= low < high // 2 else low)
    usual = [_DAY] if gap else [1 << (span - 1).bit_length(), 10 ** len(str(span - 1))]
    # A clock that is set back does not wrap, so its laps are kept well apart.
    unusual = 4 * span if gap else span
    return min((size for size in usual if span <= size <= span + span // 8), default=unusual)


def _nearest(rising: Array, wanted: Array) -> Array:
    above = np.minimum(np.searchsorted(rising, wanted), len(rising) - 1)
    below = np.maximum(above - 1, 0)
    return np.where(wanted - rising[below] <= rising[above] - wanted, below, above)


# Indices cannot tell how many laps a side has missed, or how far its clock has stepped. Then one
# side gives up a few rows as a *landmark*, and the other looks for them among its own.


def landmark_shape(width: int) -> tuple[int, int]:
    """Its rows and columns, for the narrower of the sides' rows."""
    return max(_LANDMARK_ROWS, -(-LANDMARK_VALUES // width)), min(width, _LANDMARK_COLUMNS)


def movements(rows: Rows, columns: int) -> Array:
    """Whether each value rose (1) or fell (-1) since the row before. Slow waves drop out."""
    values = rows.values.reshape(len(rows), -1)[:, :columns]
    moves = np.zeros(values.shape, np.int8)
    moves[1:] = (values[1:] > values[:-1]).astype(np.int8) - (values[1:] < values[:-1])
    if rows.missing is not None:
        moves[rows.missing | np.roll(rows.missing, 1)] = 0
    return moves


def locate(
    timeline: Timeline, side: int, own: Array, landmark: Array, starts: Sequence[int], offset: int
) -> int | None:
    """The offset at which the other side's landmark shows in the movements of this side's rows.

    Both begin at their side's entry of `starts`. `offset` is the one in use so far.
    """
    here = timeline.positions[side][starts[side] :][: len(own)]
    there = timeline.positions[1 - side][starts[1 - side] :][: len(landmark)]
    sign = 1 - 2 * side
    landmark = landmark - landmark.mean(axis=0)  # or a trend would match everywhere
    best, spread = _best_shift(timeline, here, own, there, landmark)
    reach = min(timeline.most_laps + 1, _SEARCHED_LAPS)
    laps = timeline.modulus * np.arange(-reach, reach + 1)
    shifts = np.append(np.union1d(laps, laps + sign * offset), best)
    scores = np.zeros(len(shifts))
    for position, moves in zip(there, landmark, strict=True):
        rows = _nearest(here, position + shifts)
        scores += (np.abs(here[rows] - position - shifts) <= timeline.tolerance) * (
            own[rows] @ moves
        )
    scores = np.abs(scores)
    scores[-1] *= 0.8  # where the indices can be believed, they are more exact
    return sign * int(shifts[scores.argmax()]) if scores.max() > _STANDS_OUT * spread else None


def _best_shift(
    timeline: Timeline, here: Array, own: Array, there: Array, landmark: Array
) -> tuple[int, float]:
    """The best of all shifts by whole gaps, and the standard deviation of a wrong one's score."""
    ticks = [
        np.append(0, np.cumsum(np.minimum(np.diff(timeline.ticks(positions)), LANDMARK_VALUES)))
        for positions in (here, there)
    ]
    ticks[0] = ticks[0][ticks[0] < _SEARCHED_GAPS]
    size = 1 << int(ticks[0][-1] + ticks[1][-1] + 1).bit_length()
    spectrum = np.zeros(size // 2 + 1, np.complex128)
    for column in range(landmark.shape[1]):
        grids = np.zeros((2, size))
        grids[0, ticks[0]], grids[1, ticks[1]] = own[: len(ticks[0]), column], landmark[:, column]
        spectrum += np.fft.rfft(grids[0]) * np.fft.rfft(grids[1]).conj()
    scores = np.abs(np.fft.irfft(spectrum, size))
    by_chance = np.sqrt(np.square(landmark).sum() * own[:_SEARCHED_GAPS].var())
    spread = max(1.5 * float(np.median(scores[ticks[0]])), float(by_chance), 1.0)
    _, ours, theirs = np.intersect1d(
        ticks[0], (ticks[1] + scores.argmax()) % size, return_indices=True
    )
    shifts = np.sort(here[ours] - there[theirs])
    return (int(shifts[len(shifts) // 2]) if len(shifts) else 0), spread


# Sifting, and all of the above for whole recordings.


class Labels(NamedTuple):
    """What is public about a side's rows besides their index."""

    missing: "Array | None"
    match: "Array | None"


def sifted(pairs: Sequence[Array], sides: Sequence[Labels | Rows]) -> list[Array]:
    """The pairs in which no reading is lost, and the --match labels are equal."""
    keep = np.ones(len(pairs[0]), np.bool_)
    for rows, side in zip(pairs, sides, strict=True):
        if side.missing is not None:
            keep &= ~side.missing[rows]
    alice, bob = sides[0].match, sides[1].match
    if (alice is None) != (bob is None):
        raise InputError("only one side has --match: give it on both, or on neither")
    if alice is not None and bob is not None:
        keep &= alice[pairs[0]] == bob[pairs[1]]
    return [rows[keep] for rows in pairs]


@dataclass(frozen=True)
class Alignment:
    rows: list[Array]
    """For each recording, the numbers of the rows that all have in common."""
    index: "Array | None"
    """Their rising positions, counted in usual gaps. None if only surplus rows were dropped."""
    unshared: Array
    """Alice's other rows, but for her lost readings."""
    unshared_index: Array


def align(recordings: Sequence[Rows]) -> Alignment:
    """Of Alice's, Bob's and perhaps Eve's rows, as they are in the files."""
    indexed = [rows.index is not None for rows in recordings]
    if any(indexed) != all(indexed):
        raise InputError("only some recordings have an index: give --index for all, or for none")
    if all(indexed):
        ordered, numbers = zip(*(Order().add(rows, final=True) for rows in recordings), strict=True)
        matches = [_match(ordered[0], other) for other in ordered[1:]]
        common = reduce(np.intersect1d, [alice for alice, _, _ in matches])
        pairs = [common, *(other[np.isin(alice, common)] for alice, other, _ in matches)]
        index = matches[0][2]
    else:
        index = np.arange(min(map(len, recordings)))
        ordered, numbers = tuple(recordings), (index,) * len(recordings)
        pairs = list(numbers)
    pairs = sifted(pairs, ordered)
    unshared = np.setdiff1d(np.arange(len(index)), pairs[0], assume_unique=True)
    if (missing := ordered[0].missing) is not None:
        unshared = unshared[~missing[unshared]]
    return Alignment(
        [number[rows] for number, rows in zip(numbers, pairs, strict=True)],
        index[pairs[0]] if all(indexed) or len(pairs[0]) < len(index) else None,
        numbers[0][unshared],
        index[unshared],
    )


def _match(alice: Rows, bob: Rows) -> tuple[Array, Array, Array]:
    """Each side's paired rows, and the ticks of all of Alice's."""
    if not len(alice) or not len(bob):
        return np.empty(0, np.int64), np.empty(0, np.int64), np.arange(len(alice))
    assert alice.index is not None and bob.index is not None
    timeline = Timeline(alice.index, bob.index, alice.timed or bob.timed)
    offset, starts = timeline.nearest_lap(0), [0, 0]
    if timeline.most_laps:
        located = _search(timeline, (alice, bob), starts, offset)
        offset = offset if located is None else located
    found = [timeline.pairs(offset)]
    while True:  # rows that are left on both sides may follow a step of one side's index
        if len(found[-1][0]):
            starts = [int(rows[-1]) + 1 for rows in found[-1]]
        located = _search(timeline, (alice, bob), starts, offset)
        if located is None or not len((pairs := timeline.pairs(located, starts))[0]):
            break
        offset = located
        found.append(pairs)
    ours, theirs = (np.concatenate(side) for side in zip(*found, strict=True))
    return ours, theirs, timeline.ticks(timeline.positions[0])


def _search(
    timeline: Timeline, sides: Sequence[Rows], starts: list[int], offset: int
) -> int | None:
    rows, columns = landmark_shape(min(side.values[0].size for side in sides))
    rest = [select(side, slice(start, None)) for side, start in zip(sides, starts, strict=True)]
    if min(map(len, rest)) < rows:
        return None
    moves = [movements(side, columns) for side in rest]
    for side in (0, 1):
        located = locate(timeline, side, moves[side], moves[1 - side][:rows], starts, offset)
        if located is not None:
            return located
    return None
