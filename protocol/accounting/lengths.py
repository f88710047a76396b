"""What the transcript tells about the secret lengths of the rounds' keys."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isqrt

import numpy as np

from protocol.types import Array

FRACTION_BITS = 16  # means and variances are whole numbers of 2^-16 bit


def lower_bound(mean: int, variance: int, least: int, confidence_bits: int) -> int:
    """A length that independent rounds reach, except with probability 2^-confidence_bits.

    P(length <= mean - d) <= exp(-d² / (2·variance)), and ln 2 < 710/1024.
    """
    deviation = isqrt((2 * variance * confidence_bits * 710 << FRACTION_BITS) // 1024) + 1
    return max(least, (mean - deviation) >> FRACTION_BITS)


@dataclass(frozen=True)
class Lengths:
    """For each round, given its level: the mean length, rounded down; a variance proxy for the
    lower tail, rounded up; and the least length."""

    moments: Array  # shape (rounds, 3)

    @classmethod
    def joined(cls, parts: Sequence["Lengths"]) -> "Lengths":
        return (
            parts[0] if len(parts) == 1 else cls(np.concatenate([part.moments for part in parts]))
        )

    def __len__(self) -> int:
        return len(self.moments)

    def total(self, rounds: slice = slice(None)) -> tuple[int, int, int]:
        mean, variance, least = (
            int(column.sum(dtype=np.int64)) for column in self.moments[rounds].T
        )
        return mean, variance, least

    def bound(self, confidence_bits: int) -> int:
        return lower_bound(*self.total(), confidence_bits)

    def rounds_for(self, bits: int, confidence_bits: int) -> int:
        """How many leading rounds it takes for their bound to reach `bits`. All of them do."""
        enough = 1
        while lower_bound(*self.total(slice(enough)), confidence_bits) < bits:
            enough = min(2 * enough, len(self))
        too_few = 0
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            if lower_bound(*self.total(slice(middle)), confidence_bits) < bits:
                too_few = middle
            else:
                enough = middle
        return enough
