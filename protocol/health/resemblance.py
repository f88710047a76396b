"""The test for a second measurement of the same physical state.

It works on values as they are in the file, so that it holds whatever the plan. A fingerprint
finds only an exact copy, so a few of the reference samples also leave a *sketch*: one bit a value.
"""

from collections.abc import Sequence
from math import log2
from typing import NamedTuple, Self

import numpy as np

from dyadkey.protocol.entropy.lags import PROBE, Haystack
from dyadkey.protocol.health.codes import adaptive_cost, fitted_cost
from dyadkey.protocol.types import Array, Mask

SKETCH_VALUES = 512
EXCESS = 0.4  # the part of the disagreement expected by chance that must be absent
QUARTERS = 4


class Sketch(NamedTuple):
    """One bit for each value of a reference sample, which never becomes key."""

    offset: int  # in values
    lag: int  # the width of wide rows, whose columns may each have their own level; else 0
    threshold: float
    bits: str  # in hex

    @classmethod
    def of(cls, values: Array, offset: int, lag: int) -> Self:
        """Return the sketch of SKETCH_VALUES + `lag` values."""
        above = values[values >= min(values.mean(dtype=np.float64), values.max())]
        rule = cls(offset, lag, 0.0 if lag else float(above.min()), "")
        return rule._replace(bits=np.packbits(rule.bits_of(values)).tobytes().hex())

    @property
    def stop(self) -> int:
        return self.offset + self.lag + SKETCH_VALUES

    def bits_of(self, values: Array) -> Mask:
        if self.lag:
            return values[self.lag :] > values[: -self.lag]
        return np.asarray(values >= np.float64(self.threshold))

    def unpacked(self) -> Mask:
        return np.unpackbits(np.frombuffer(bytes.fromhex(self.bits), np.uint8)).view(np.bool_)

    def contradicts(self, first: Array) -> bool:
        """Return whether a recording that starts with these values is another than this one's.

        Any place will do, since a line that was mended moves the values after it.
        """
        return len(first) >= self.stop and (
            self.unpacked().tobytes() not in self.bits_of(first).tobytes()
        )


def resembles(sketches: Sequence[Sketch], values: Array, share_bits: int) -> bool:
    """Return whether the values hold a noisy copy of a sketch, at any shift.

    Independent samples do so with probability at most 2^-share_bits.
    """
    rules: dict[tuple[int, float], list[Sketch]] = {}
    for sketch in sketches:
        rules.setdefault((sketch.lag, sketch.threshold), []).append(sketch)
    for group in rules.values():
        bits, olds = group[0].bits_of(values), [sketch.unpacked() for sketch in group]
        if len(bits) >= PROBE:
            comparisons = len(sketches) * 2 * (len(bits) + SKETCH_VALUES)
            if _holds_copy(bits, olds, share_bits + log2(comparisons)):
                return True
    return False


def _holds_copy(new: Mask, olds: list[Mask], threshold: float) -> bool:
    """Each end of a sketch seeks its best place, as the other may lie outside the samples."""
    haystack = Haystack(new)
    for old in olds:
        ends = (0, len(old) - PROBE)
        for place in {haystack.nearest(old[end : end + PROBE])[0] - end for end in ends}:
            y = new[max(0, place) : place + len(old)]
            x = old[max(0, -place) :][: len(y)]
            if _agrees_throughout(x, y) and _saving(x, y) >= threshold:
                return True
    return False


def _agrees_throughout(x: Mask, y: Mask) -> bool:
    """Return whether they agree far above chance in every quarter, as a mere header does not."""
    size = len(x) // QUARTERS
    for start in range(0, size * QUARTERS, size):
        a, b = x[start : start + size], y[start : start + size]
        p, q = np.count_nonzero(a) / size, np.count_nonzero(b) / size
        by_chance = size * (p * (1 - q) + q * (1 - p))
        if np.count_nonzero(a != b) >= (1 - EXCESS) * by_chance:
            return False
    return True


def _saving(x: Mask, y: Mask) -> float:
    """Return what x saves on y. Both codes know y's previous bit, so slow waves prove nothing."""
    counts = np.bincount(4 * x[1:] + 2 * y[:-1] + y[1:], minlength=8).reshape(2, 2, 2)
    return fitted_cost(counts.sum(axis=0)) - adaptive_cost(counts)
