"""Columns that Eve probably knows, and that the user has not named with --public."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from dyadkey.assess.diagnosis import TELLING, clocks
from dyadkey.assess.files import Aligned, FileReading
from dyadkey.assess.recordings import (
    Recordings,
    are_related,
    columns_of,
    count_pairs,
    labels,
    mutual_information,
)
from dyadkey.protocol.entropy.lags import SHORT, centred, whitened
from dyadkey.protocol.types import Array

_ROWS = 2**16
_EQUAL = 0.95
_PREDICTS = 0.02  # bits per sample: what the predictors' margin covers anyway
_PLACES = 4  # in a wide row, that are tested


class Suspect(NamedTuple):
    alice: str
    bob: str
    """The column's name in each file."""
    bits: float
    """What it tells about a sample."""


def unnamed_public_columns(aligned: Aligned, secret: Collection[str]) -> Iterator[Suspect]:
    """Equal on both sides, which no measurement is, and telling about the samples."""
    alice, bob = aligned.readings[:2]
    rows = min(len(aligned.recordings), _ROWS)
    if rows < TELLING:
        return
    passed = {name.casefold() for name in secret}
    if (
        alice.file.path.resolve() == bob.file.path.resolve()
    ):  # one side's samples are the other's other column
        passed |= {name.casefold() for r in aligned.readings for name in r.description.columns}
    ours, theirs = (_shared_rows(reading, rows, passed) for reading in (alice, bob))
    theirs = {name: labels(values, 256) for name, values in theirs.items()}
    for name, column in ours.items():
        if clocks(column).any() or not np.ptp(column):  # the predictors see what follows time
            continue
        own = labels(column, 256)
        equal = [other for other, values in theirs.items() if _same(own, values)]
        if equal and (bits := _tells(column, aligned.recordings.first(rows))) > _PREDICTS:
            yield Suspect(name, name if name in equal else equal[0], bits)


def _shared_rows(reading: FileReading, rows: int, passed: set[str]) -> dict[str, Array]:
    shared = reading.shared[:rows]
    columns = reading.other_columns(int(shared.max()) + 1)
    return {
        name: values[shared]
        for name, values in columns.items()
        if name.casefold() not in passed and len(values) > shared.max()
    }


def _same(ours: Array, theirs: Array) -> bool:
    """Even if spelled otherwise, as a channel's number and its frequency are."""
    counts = count_pairs(ours, theirs)
    matched = min(counts.max(axis=0).sum(), counts.max(axis=1).sum())
    return bool(matched > _EQUAL * len(ours))


def _tells(column: Array, recordings: Recordings) -> float:
    if recordings.public is not None and any(_follows(column, x) for x in recordings.public.T):
        return 0
    places = columns_of(recordings.alice).T
    found = [0.0]
    for samples in places[:: -(-len(places) // _PLACES)]:
        known = column
        if (column[1:] != column[:-1]).mean() < 0.1:
            # Any slow column seems to predict any slow signal. It must add to the signal's past.
            known, samples = column[SHORT:], whitened(centred(labels(samples, 256)))
        # A channel's number says nothing about its level, so sort the values by what they predict.
        both = Recordings(_group_means(known, samples), samples[len(samples) // 2 :])
        found += [mutual_information(both)] if are_related(both) else []
    return max(found)


def _group_means(column: Array, samples: Array) -> Array:
    """For the second half's rows, the first half's mean sample under the same label."""
    groups, half = labels(column, 256), len(column) // 2
    size = int(groups.max()) + 1
    sums = np.bincount(groups[:half], samples[:half], size)
    means: Array = sums / np.maximum(1, np.bincount(groups[:half], minlength=size))
    return means[groups[half:]]


def _follows(column: Array, named: Array) -> bool:
    """As a frequency follows from a channel's number."""
    return len(np.unique(np.c_[named, column], axis=0)) == len(np.unique(named))
