"""What goes into the readers, and what passes between their stages."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from dyadkey.protocol.types import Array

Format: TypeAlias = Literal["bits", "bytes", "hex", "npy", "text"]


@dataclass(frozen=True)
class ReadOptions:
    """The flags --format, --column and --index."""

    format: Format | None = None
    column: str | None = None
    index: str | None = None


@dataclass(frozen=True, eq=False, repr=False)  # samples are secret, so they have no repr
class Rows:
    values: Array
    index: "Array | None" = None
    """int64, strictly increasing."""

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
