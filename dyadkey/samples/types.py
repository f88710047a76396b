"""What the readers give, and what passes between their stages."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dyadkey.protocol.types import Array, Mask


@dataclass(frozen=True, eq=False, repr=False)  # samples are secret, so they have no repr
class Rows:
    values: Array
    """Of shape (rows,), or (rows, width) where a row has several values."""
    index: "Array | None" = None
    """int64, as in the file: a counter, or a time in microseconds.

    A time since 1970 that is written as a whole number keeps its unit. Homes of version 1 hold
    their place in that unit, and would use spent rows again if it were scaled.
    """
    timed: bool = field(default=False, kw_only=True)
    """Whether the index is a time."""
    missing: "Mask | None" = field(default=None, kw_only=True)
    """With --missing: the rows that hold a lost reading. Their values are zeros."""
    match: "Array | None" = field(default=None, kw_only=True)
    """With --match: an int64 label that is the same wherever the value is."""
    public: "Array | None" = field(default=None, kw_only=True)
    """With --public: such labels, of shape (rows, columns). A whole number is its own label."""

    def __len__(self) -> int:
        return len(self.values)


@dataclass(frozen=True, eq=False, repr=False)
class Piece(Rows):
    """Rows on their way through the stages. Those from text remember their lines, for errors."""

    lines: "Array | None" = None

    def __getitem__(self, part: "slice | Mask") -> "Piece":
        extras = {name: array[part] for name, array in _extras(self).items()}
        lines = None if self.lines is None else self.lines[part]
        return Piece(self.values[part], lines=lines, timed=self.timed, **extras)

    def place_of(self, row: int, before: int, unit: str) -> str:
        """For a message. `before` rows came before this piece."""
        return f"sample {before + row + 1}" if self.lines is None else f"{unit} {self.lines[row]}"


NOTHING = Piece(np.empty(0, np.uint8))


def join(pieces: Sequence[Rows], dtype: type[np.generic] | None = None) -> Rows:
    """Of at least one piece. Without a dtype, the values get the narrowest that holds them."""
    values = np.concatenate([piece.values for piece in pieces], dtype=dtype, casting="unsafe")
    extras = {
        name: np.concatenate([getattr(piece, name) for piece in pieces])
        for name in _extras(pieces[0])
    }
    return Rows(values, timed=pieces[0].timed, **extras)


def rows_with(marks: Mask) -> Mask:
    """The rows in which any value is marked."""
    return np.asarray(marks.reshape(len(marks), -1).any(axis=1))


def _extras(rows: Rows) -> dict[str, Array]:
    names = "index", "missing", "match", "public"
    return {name: array for name in names if (array := getattr(rows, name)) is not None}
