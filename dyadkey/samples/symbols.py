"""From the values in a file to the symbols of the plan."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.plan import Draft
from dyadkey.protocol.types import Array, Role, Samples
from dyadkey.samples.types import Piece


@dataclass(frozen=True)
class Symbols:
    """With edges, a value's symbol is the number of edges at or below it. Without, it is itself."""

    alphabet: int
    edges: tuple[float, ...] | None = None

    @classmethod
    def of(cls, plan: Draft, role: Role) -> Self:
        edges = getattr(plan.quantiser, role) if plan.quantiser else None
        return cls(plan.alphabet_of(role), edges)

    @property
    def dtype(self) -> type[np.generic]:
        return np.uint8 if self.alphabet <= 256 else np.uint32

    @property
    def fit_bits(self) -> bool:
        """Whether the values that these symbols are made from could be 0 and 1."""
        return self.alphabet == 2 and (not self.edges or 0 < self.edges[0] <= 1)

    def of_values(self, values: Array) -> Samples:
        pieces = self.convert([Piece(values)])
        return np.concatenate([piece.values for piece in pieces]).astype(self.dtype)

    def convert(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        count = 0
        for piece in pieces:
            if self.edges:
                yield Piece(self._quantise(piece.values), piece.index)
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

    def _quantise(self, values: Array) -> Array:
        edges = np.array(self.edges, np.float64)
        if values.dtype == np.uint8:
            return np.searchsorted(edges, np.arange(256), "right").astype(self.dtype).take(values)
        if len(edges) > 32:
            return np.searchsorted(edges, values, "right")
        symbols = np.zeros(len(values), np.uint8)
        for edge in edges:  # on noise, faster than a search, whose branches cannot be predicted
            symbols += values >= edge
        return symbols

    def _leading_symbols(self, values: Array) -> int:
        """How many values come before the first that is not a symbol."""
        bad = (values < 0) | (values >= self.alphabet)
        if values.dtype.kind == "f":
            bad |= values != np.floor(values)
        return int(bad.argmax()) if bad.any() else len(values)
