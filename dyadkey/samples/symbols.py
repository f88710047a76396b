"""Checks that the values in a file fit the plan."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.plan import Draft
from dyadkey.protocol.types import Array, Mask, Role
from dyadkey.samples.errors import SampleError
from dyadkey.samples.reading import Reading
from dyadkey.samples.types import Piece, rows_with


@dataclass(frozen=True)
class Symbols:
    """With edges, any value fits. Without, a value must be a symbol of the alphabet."""

    alphabet: int
    edges: tuple[float, ...] | None = None
    width: int | None = None
    """Of the rows that the plan was made for, if it says."""

    @classmethod
    def of(cls, plan: Draft, role: Role) -> Self:
        edges = getattr(plan.quantiser, role) if plan.quantiser else None
        projection = getattr(plan.transform, role, None)
        width = len(projection.centre) if projection else plan.width
        return cls(plan.alphabet_of(role), edges, width)

    @property
    def dtype(self) -> type[np.generic] | None:
        """Of the values that the reader gives. None where they stay as they are in the file."""
        if self.edges:
            return None
        return np.uint8 if self.alphabet <= 256 else np.uint32

    @property
    def fit_bits(self) -> bool:
        """Whether the values that these symbols are made from could be 0 and 1."""
        return self.alphabet == 2 and (not self.edges or 0 < self.edges[0] <= 1)

    def check(self, pieces: Iterable[Piece], reading: Reading | None = None) -> Iterator[Piece]:
        count = 0
        for piece in pieces:
            bad = None if self.edges or not piece else self._misfits(piece.values)
            if bad is None:
                yield piece
                count += len(piece)
                continue
            rows = rows_with(bad)
            if reading and reading.tolerant and piece.lines is not None:
                cause = InputError("a value is outside the plan's alphabet")
                reading.skip(int(piece.lines[rows][-1]), cause, int(rows.sum()))
                yield piece[~rows]
                continue
            good = int(rows.argmax())
            yield piece[:good]
            place = piece.place_of(good, count, reading.unit if reading else "line")
            cause_and_fix = (
                f"is outside the plan's alphabet, the whole numbers 0 to {self.alphabet - 1}. "
                "Check --format and --column, or let `dyadkey assess` write a plan with a "
                "quantiser for these values"
            )
            raise SampleError(
                f"{place}: {piece.values[bad][0]:.15g} {cause_and_fix}",
                f"{place}: a value {cause_and_fix}",
            )

    def _misfits(self, values: Array) -> "Mask | None":
        """None if all are symbols."""
        if values.dtype.kind == "u" and values.max() < self.alphabet:
            return None
        bad = (values < 0) | (values >= self.alphabet)
        if values.dtype.kind == "f":
            bad |= values != np.floor(values)
        return bad if bad.any() else None
