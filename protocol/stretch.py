"""One side's samples for one discussion."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dyadkey.protocol.types import Array, Mask, Samples


@dataclass(frozen=True, repr=False)
class Stretch:
    rows: Samples
    """The symbols of all rows that this side measured in the range, one row after another."""
    used: "Mask | slice" = field(default_factory=lambda: slice(None))
    """The symbols that are discussed: whole blocks, which both sides have and neither set aside."""
    history: Samples = field(default_factory=lambda: np.empty(0, np.uint8))
    """The symbols of the whole rows just before, for the predictors."""
    worthless: Sequence[slice] = ()
    """Symbols that repeat earlier ones, and so earn no credit."""
    width: int = 1
    """Symbols in a row. The three arrays below have one entry for each row, and Eve knows them."""
    index: "Array | None" = None
    """Rising positions, whose gaps show the rows that this side lost."""
    shared: "Mask | None" = None
    """Whether the peer has the row too."""
    public: "Array | None" = None
    """The values of the public columns, as whole-number labels: one column for each."""

    @cached_property
    def samples(self) -> Samples:
        return self.rows[self.used]
