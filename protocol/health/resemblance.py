"""The test for a second measurement of the same physical state.

It works on values as they are in the file, so that it holds whatever the plan.
"""

from collections.abc import Sequence
from math import log2
from typing import NamedTuple, Self

import numpy as np

from dyadkey.protocol.entropy.lags import PROBE, Haystack
from dyadkey.protocol.health.codes import adaptive_cost, fitted_cost
from dyadkey.protocol.types import Array, Mask

REFERENCE_LENGTH = 512
EXCESS = 0.4  # the part of the disagreement expected by chance that must be absent
QUARTERS = 4


class Reference(NamedTuple):
    """One bit for each of a recording's reference samples, which never become key."""

    offset: int  # in values
    lag: int  # the width of wide rows, whose columns may each have their own level; else 0
    threshold: float
    bits: str  # in hex

    @classmethod
    def of(cls, values: Array, offset: int, lag: int) -> Self:
        """`values` are REFERENCE_LENGTH + `lag` long."""
        above = values[values >= min(values.mean(dtype=np.float64), values.max())]
        rule = cls(offset, lag, 0.0 if lag else float(above.min()), "")
        return rule._replace(bits=np.packbits(rule.bits_of(values)).tobytes().hex())

    @property
    def stop(self) -> int:
        return self.offset + self.lag + REFERENCE_LENGTH

    def bits_of(self, values: Array) -> Mask:
        if self.lag:
            return values[self.lag :] > values[: -self.lag]
        return np.asarray(values >= np.float64(self.threshold))

    def unpacked(self) -> Mask:
        return np.unpackbits(np.frombuffer(bytes.fromhex(self.bits), np.uint8)).view(np.bool_)

    def contradicts(self, first: Array) -> bool:
        """Whether a recording that starts with these values is another than this reference's."""
        seen = self.bits_of(first[self.offset : self.stop])
        return not np.array_equal(seen, self.unpacked()[: len(seen)])


def resembles(references: Sequence[Reference], values: Array, share_bits: int) -> bool:
    """Whether the values hold a noisy copy of a reference, at any shift.

    Independent samples do so with probability at most 2^-share_bits.
    """
    rules: dict[tuple[int, float], list[Reference]] = {}
    for reference in references:
        rules.setdefault((reference.lag, reference.threshold), []).append(reference)
    for group in rules.values():
        bits, olds = group[0].bits_of(values), [reference.unpacked() for reference in group]
        if len(bits) >= PROBE:
            comparisons = len(references) * 2 * (len(bits) + REFERENCE_LENGTH)
            if _holds_copy(bits, olds, share_bits + log2(comparisons)):
                return True
    return False


def _holds_copy(new: Mask, olds: list[Mask], threshold: float) -> bool:
    """Each end of a reference seeks its best place, as the other may lie outside the samples."""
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
    """Far above chance in every quarter, which a shared header alone does not bring about."""
    size = len(x) // QUARTERS
    for start in range(0, size * QUARTERS, size):
        a, b = x[start : start + size], y[start : start + size]
        p, q = np.count_nonzero(a) / size, np.count_nonzero(b) / size
        by_chance = size * (p * (1 - q) + q * (1 - p))
        if np.count_nonzero(a != b) >= (1 - EXCESS) * by_chance:
            return False
    return True


def _saving(x: Mask, y: Mask) -> float:
    """What knowing x saves on y. Both codes know y's previous bit, so slow waves prove nothing."""
    counts = np.bincount(4 * x[1:] + 2 * y[:-1] + y[1:], minlength=8).reshape(2, 2, 2)
    return fitted_cost(counts.sum(axis=0)) - adaptive_cost(counts)
