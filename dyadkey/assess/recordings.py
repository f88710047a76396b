"""Calibration recordings, row for row, and what they have in common."""

from dataclasses import dataclass
from functools import reduce
from math import log, sqrt
from pathlib import Path

import numpy as np

from dyadkey.protocol.entropy.predictors import classes
from dyadkey.protocol.errors import InputError
from dyadkey.protocol.health.codes import fitted_cost
from dyadkey.protocol.types import Array
from dyadkey.samples import ReadOptions, read_recording

MOST_ROWS = 2**21
_LARGEST = 1e15  # not far beyond this, floats cannot tell neighbouring whole numbers apart


@dataclass(frozen=True, repr=False)
class Recordings:
    alice: Array
    bob: Array
    eve: "Array | None" = None

    def __len__(self) -> int:
        return len(self.alice)


def read_aligned(files: list[tuple[Path, ReadOptions]]) -> tuple[Recordings, list[int]]:
    """The rows that all files have, and how many each has."""
    read = [read_recording(path, options, MOST_ROWS) for path, options in files]
    indices = [rows.index for rows in read if rows.index is not None]
    if indices:
        shared = reduce(np.intersect1d, indices)
        columns = [rows.values[np.isin(at, shared)] for rows, at in zip(read, indices, strict=True)]
    else:
        columns = [rows.values[: min(map(len, read))] for rows in read]
    for (path, _), values in zip(files, columns, strict=True):
        if len(values) and np.abs(values.astype(np.float64)).max() > _LARGEST:
            raise InputError(
                f"{path}: a value is beyond ±10^15: check --column, or scale them down"
            )
    return Recordings(*columns), [len(rows) for rows in read]


def labels(values: Array, most: int) -> Array:
    """Each value's rank among the distinct ones, or one of `most` classes if there are more."""
    distinct = np.unique(values)
    return np.searchsorted(distinct, values) if len(distinct) <= most else classes(values, most)


def count_pairs(x: Array, y: Array) -> Array:
    """counts[y, x]"""
    shape = int(y.max()) + 1, int(x.max()) + 1
    cells = y.astype(np.intp) * shape[1] + x
    return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)


def mutual_information(recordings: Recordings) -> float:
    """The plug-in estimate. It ignores memory, so no safe key rate reaches it."""
    most = min(256, max(4, int(sqrt(len(recordings) / 4))))
    return _shared_bits(_table(recordings, most)) / len(recordings)


def are_related(recordings: Recordings) -> bool:
    """A G-test, at about five standard deviations."""
    counts = _table(recordings, min(32, max(2, int(sqrt(len(recordings) / 16)))))
    freedom = (counts.shape[0] - 1) * (counts.shape[1] - 1)
    return bool(2 * log(2) * _shared_bits(counts) > freedom + 5 * sqrt(2 * freedom) + 18)


def _table(recordings: Recordings, most: int) -> Array:
    return count_pairs(labels(recordings.alice, most), labels(recordings.bob, most))


def _shared_bits(counts: Array) -> float:
    return max(0.0, fitted_cost(counts.sum(axis=0)) - fitted_cost(counts))
