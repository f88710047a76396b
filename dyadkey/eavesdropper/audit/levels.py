"""The levels of the kept rounds, against the distribution that the plan gives them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dyadkey.eavesdropper.report.model import Levels
from dyadkey.eavesdropper.statistics import count_p_value
from dyadkey.protocol.amplification import Big
from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.tables.codebook import Codebook
from dyadkey.protocol.types import Array

_LEVEL_BINS = 9  # the last one takes all deeper levels
_GROUP_BUCKETS = 64  # groups are also counted apart, as their deviations could cancel in the sum
_DIGITS = 52


def _cells() -> Array:
    return np.zeros((_GROUP_BUCKETS, _LEVEL_BINS))


@dataclass
class LevelCounts:
    observed: Array = field(default_factory=_cells)
    expected: Array = field(default_factory=_cells)

    def add(self, other: "LevelCounts") -> None:
        self.observed += other.observed
        self.expected += other.expected

    def summary(self, on_table: bool) -> Levels | None:
        used = self.observed.any(axis=1)
        if not used.any():
            return None
        observed, expected = self.observed.sum(axis=0), self.expected.sum(axis=0)
        rows = [(observed, expected), *zip(self.observed[used], self.expected[used], strict=True)]
        p_values = [
            count_p_value(seen, due, counts.sum())
            for counts, means in rows
            for seen, due in zip(counts, means, strict=True)
        ]
        numbers = [str(number + on_table) for number in range(_LEVEL_BINS)]
        return Levels(
            meaning="level" if on_table else "levels below the block's longest key",
            labels=[*numbers[:-1], numbers[-1] + "+"],
            observed=observed.astype(int).tolist(),
            expected=expected.round(2).tolist(),
            p_value=min(1.0, min(p_values) * len(p_values)),
        )


class TableLevels:
    """On a table, level w of a group has the share that the group's split gives it."""

    def __init__(self, codebook: Codebook) -> None:
        self._codebook = codebook
        self._shares = np.zeros((len(codebook.group_weights), _LEVEL_BINS))

    def count(self, groups: Array, levels: Array) -> LevelCounts:
        if not levels.all():
            raise PeerError("a round was kept at level 0, and levels count from 1")
        counts = LevelCounts()
        cells = groups % _GROUP_BUCKETS * _LEVEL_BINS + np.minimum(levels, _LEVEL_BINS) - 1
        counts.observed += np.bincount(cells, minlength=_GROUP_BUCKETS * _LEVEL_BINS).reshape(
            _GROUP_BUCKETS, _LEVEL_BINS
        )
        present, rounds = np.unique(groups, return_counts=True)
        for group in present[~self._shares[present].any(axis=1)].tolist():
            split = self._codebook.split(group)
            shares = [
                level.share if (level := split.level(w)) else 0 for w in range(1, _LEVEL_BINS)
            ]
            self._shares[group] = [*shares, 1 - sum(shares)]
        np.add.at(
            counts.expected, present % _GROUP_BUCKETS, self._shares[present] * rounds[:, None]
        )
        return counts


def block_levels(sizes: Sequence[Big], levels: Array) -> LevelCounts:
    """In a class of B blocks, level k has probability 2^k / B if bit k of B is set, else none."""
    if not all(size >> level & 1 for size, level in zip(sizes, levels.tolist(), strict=True)):
        raise PeerError("a round was kept at a level that its W1 does not have")
    tops = np.array([size.bit_length() - 1 for size in sizes], np.int64)
    # Rounded up, so that the last bin's probability is 0 only if it truly is.
    leading = np.array([-((-size << _DIGITS) >> size.bit_length()) for size in sizes], np.int64)
    floored = np.array([(size << _LEVEL_BINS - 1) >> size.bit_length() for size in sizes], np.int64)
    masses = floored[:, None] & 1 << np.arange(_LEVEL_BINS - 2, -1, -1)
    masses <<= _DIGITS - (_LEVEL_BINS - 1)
    masses = np.column_stack([masses, leading - masses.sum(axis=1)])
    counts = LevelCounts()
    counts.observed[0] = np.bincount(
        np.minimum(tops - levels, _LEVEL_BINS - 1), minlength=_LEVEL_BINS
    )
    counts.expected[0] = (masses / leading[:, None]).sum(axis=0)
    return counts
