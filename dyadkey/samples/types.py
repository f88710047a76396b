"""The rows that the readers give."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np

from dyadkey.protocol.types import Array, Mask

Positions: TypeAlias = "Array | range"
"""One position for each row. Evenly spaced rows have a range, which takes no memory."""


@dataclass(frozen=True, eq=False, repr=False)  # samples are secret, so they have no repr
class Rows:
    values: Array
    """The samples, of shape (rows,), or (rows, width) where a row has several."""
    index: "Array | None" = None
    """The counter or time of each row, as int64. A time is in microseconds.

    A time since 1970 that is written as a whole number keeps its unit. Homes of version 1 hold
    their place in that unit, and would use spent rows again if it were scaled.
    """
    timed: bool = field(default=False, kw_only=True)
    """Whether the index is a time."""
    missing: "Mask | None" = field(default=None, kw_only=True)
    """With --missing, this flags the rows that hold a lost reading. Their values are zeros."""
    match: "Array | None" = field(default=None, kw_only=True)
    """With --match, this is an int64 label for each row. Equal values have equal labels."""
    public: "Array | None" = field(default=None, kw_only=True)
    """With --public, these are labels of shape (rows, columns). A whole number is its own label."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def readings(self) -> Array:
        """The values of the rows that hold no lost reading."""
        return self.values if self.missing is None else self.values[~self.missing]

    def __getitem__(self, part: "slice | Mask | Array") -> Self:
        """Return the rows that a slice, a mask or an array of row numbers selects."""
        selected: dict[str, Any] = {
            name: (column if isinstance(part, slice) else as_array(column))[part]
            for name, column in _columns(self).items()
        }
        return replace(self, **selected)


@dataclass(frozen=True, eq=False, repr=False)
class LocatedRows(Rows):
    """Rows with their places in the source: row i covers the positions [starts[i], stops[i])."""

    starts: Positions = field(kw_only=True)
    stops: Positions = field(kw_only=True)

    @property
    def rows(self) -> Rows:
        """The same rows without their positions."""
        return Rows(**{k: v for k, v in vars(self).items() if k not in ("starts", "stops")})


NOTHING = LocatedRows(np.empty(0, np.uint8), starts=range(0), stops=range(0))
_AnyRows = TypeVar("_AnyRows", bound=Rows)


def evenly_spaced(values: Array, start: int, step: int = 1) -> LocatedRows:
    """Return rows that follow each other from `start`, and cover `step` positions each."""
    stop = start + step * len(values)
    return LocatedRows(
        values, starts=range(start, stop, step), stops=range(start + step, stop + step, step)
    )


def join(parts: Sequence[_AnyRows]) -> _AnyRows:
    """Concatenate one or more parts. If only one of them has rows, it is returned as it is."""
    filled = [part for part in parts if len(part)] or [parts[0]]
    if len(filled) == 1:
        return filled[0]
    joined: dict[str, Any] = {
        name: _concatenate([getattr(part, name) for part in filled]) for name in _columns(filled[0])
    }
    return replace(filled[0], **joined)


def as_array(column: Positions) -> Array:
    if isinstance(column, range):
        return np.arange(column.start, column.stop, column.step, dtype=np.int64)
    return column


def rows_with(flags: Mask) -> Mask:
    """Return a mask of the rows in which any value is flagged."""
    return np.asarray(flags.reshape(len(flags), -1).any(axis=1))


def _columns(rows: Rows) -> dict[str, Positions]:
    """Return the fields that have an entry for each row."""
    return {name: each for name, each in vars(rows).items() if isinstance(each, np.ndarray | range)}


def _concatenate(columns: list[Positions]) -> Positions:
    ranges = [column for column in columns if isinstance(column, range)]
    if len(ranges) == len(columns) and all(
        (before[-1] + before.step, before.step) == (after.start, after.step)
        for before, after in pairwise(ranges)
    ):
        return range(ranges[0].start, ranges[-1].stop, ranges[0].step)
    return np.concatenate([as_array(column) for column in columns])
