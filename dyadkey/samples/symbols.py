"""Checks that the values in a file fit the plan."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.plan import Draft
from dyadkey.protocol.types import Array, Role
from dyadkey.samples.types import Piece


@dataclass(frozen=True)
class Symbols:
    """With edges, any value fits. Without, a value must be a symbol of the alphabet."""

    alphabet: int
    edges: tuple[float, ...] | None = None

    @classmethod
    def of(cls, plan: Draft, role: Role) -> Self:
        edges = getattr(plan.quantiser, role) if plan.quantiser else None
        return cls(plan.alphabet_of(role), edges)

    @property
    def dtype(self) -> type[np.generic]:
        """Of the values that the reader gives."""
        if self.edges:
            return np.float64
        return np.uint8 if self.alphabet <= 256 else np.uint32

    @property
    def fit_bits(self) -> bool:
        """Whether the values that these symbols are made from could be 0 and 1."""
        return self.alphabet == 2 and (not self.edges or 0 < self.edges[0] <= 1)

    def check(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        count = 0
        for piece in pieces:
            if self.edges:
                yield piece
                continue
            good = self._leading_symbols(piece.values)
            yield piece[:good]
            if good < len(piece):
                lines = piece.lines
                place = f"sample {count + good + 1}" if lines is None else f"line {lines[good]}"
                raise InputError(
                    f"{place}: {piece.values[good]:.15g} is outside the plan's alphabet, the whole "
                    f"numbers 0 to {self.alphabet - 1}. Check --format and --column, or let "
                    "`dyadkey assess` write a plan with a quantiser for these values"
                )
            count += good

    def _leading_symbols(self, values: Array) -> int:
        """How many values come before the first that is not a symbol."""
        bad = (values < 0) | (values >= self.alphabet)
        if values.dtype.kind == "f":
            bad |= values != np.floor(values)
        return int(bad.argmax()) if bad.any() else len(values)
