"""One side's samples for one exchange."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from protocol.types import Mask, Samples


@dataclass(frozen=True, repr=False)
class Stretch:
    rows: Samples
    """All that this side measured in the range."""
    used: "Mask | slice" = field(default_factory=lambda: slice(None))
    """The rows that are discussed: whole blocks, which both sides have and neither set aside."""
    history: Samples = field(default_factory=lambda: np.empty(0, np.uint8))
    """The rows just before, for the predictors."""
    worthless: Sequence[slice] = ()
    """Rows that repeat earlier ones, and so earn no credit."""

    @cached_property
    def samples(self) -> Samples:
        return self.rows[self.used]
