"""What the readers give, and what passes between their stages."""

from dataclasses import dataclass, field

import numpy as np

from dyadkey.protocol.types import Array, Mask


@dataclass(frozen=True, eq=False, repr=False)  # samples are secret, so they have no repr
class Rows:
    values: Array
    """Of shape (rows,), or (rows, width) where a row has several values."""
    index: "Array | None" = None
    """int64, as in the file: a counter, or a time in microseconds."""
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

    def __getitem__(self, part: slice) -> "Piece":
        return Piece(
            self.values[part],
            None if self.index is None else self.index[part],
            None if self.lines is None else self.lines[part],
        )


NOTHING = Piece(np.empty(0, np.uint8))
