"""This finds columns that Eve probably knows, and that the user has not named with --public."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from dyadkey.assess.diagnosis import SAMPLES_TO_DIAGNOSE, clocks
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
_EQUAL = 0.95  # Two columns count as the same if they agree in this share of the rows.
_HARMLESS_BITS = 0.02  # The predictors' margin covers so many bits per sample anyway.
_PLACES = 4  # So many places of a wide row are tested.


class Suspect(NamedTuple):
    """A suspect is a column that is probably public, under its name in each side's file."""

    alice: str
    bob: str
    bits: float
    """The column tells so many bits about each sample."""


def unnamed_public_columns(aligned: Aligned, secret: Collection[str]) -> Iterator[Suspect]:
    """Yield the columns that predict the samples and are equal on both sides.

    No measurement is equal on both sides. Columns in `secret` are passed over.
    """
    alice, bob = aligned.readings[:2]
    rows = min(len(aligned.recordings), _ROWS)
    if rows < SAMPLES_TO_DIAGNOSE:
        return
    ignored = {name.casefold() for name in secret}
    # In a file that both sides read, each side's samples are an unnamed column of the other's.
    if alice.file.path.resolve() == bob.file.path.resolve():
        ignored |= {name.casefold() for r in aligned.readings for name in r.description.columns}
    ours, theirs = (_shared_rows(reading, rows, ignored) for reading in (alice, bob))
    theirs = {name: labels(values, 256) for name, values in theirs.items()}
    for name, column in ours.items():
        if clocks(column).any() or not np.ptp(column):  # The predictors see what follows time.
            continue
        own = labels(column, 256)
        equal = [other for other, values in theirs.items() if _same(own, values)]
        if equal and (bits := _bits_told(column, aligned.recordings.first(rows))) > _HARMLESS_BITS:
            yield Suspect(name, name if name in equal else equal[0], bits)


def _shared_rows(reading: FileReading, rows: int, ignored: set[str]) -> dict[str, Array]:
    """Return the unnamed columns that are not ignored, at the first rows that all files have."""
    shared = reading.shared[:rows]
    columns = reading.other_columns(int(shared.max()) + 1)
    return {
        name: values[shared]
        for name, values in columns.items()
        if name.casefold() not in ignored and len(values) > shared.max()
    }


def _same(ours: Array, theirs: Array) -> bool:
    """Return whether each column determines the other, as a channel and its frequency do."""
    counts = count_pairs(ours, theirs)
    matched = min(counts.max(axis=0).sum(), counts.max(axis=1).sum())
    return bool(matched > _EQUAL * len(ours))


def _bits_told(column: Array, recordings: Recordings) -> float:
    """Return the bits that a column tells about a sample, or 0 if a public column determines it."""
    if recordings.public is not None and any(
        _is_determined_by(column, x) for x in recordings.public.T
    ):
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
    """Return, for each row of the second half, the first half's mean sample under its label."""
    groups, half = labels(column, 256), len(column) // 2
    size = int(groups.max()) + 1
    sums = np.bincount(groups[:half], samples[:half], size)
    means: Array = sums / np.maximum(1, np.bincount(groups[:half], minlength=size))
    return means[groups[half:]]


def _is_determined_by(column: Array, named: Array) -> bool:
    """Return whether `named` determines the column, as a channel determines its frequency."""
    return len(np.unique(np.c_[named, column], axis=0)) == len(np.unique(named))
