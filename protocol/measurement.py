"""From one side's measured values to the plan's symbols."""

import numpy as np

from dyadkey.protocol.plan import Draft
from dyadkey.protocol.types import Array, Role, Samples


class Measurement:
    """Rows are taken in groups. Each group gives the same number of symbols."""

    def __init__(self, plan: Draft, role: Role, width: int = 1) -> None:
        """`width` is the number of values in a row. Raises InputError if the plan needs another."""
        self.group_rows = 1
        self.group_symbols = width
        self._edges = getattr(plan.quantiser, role) if plan.quantiser else None
        self._dtype = np.uint8 if plan.alphabet_of(role) <= 256 else np.uint32

    def symbols(self, values: Array) -> Samples:
        """Of whole groups, one after another. Without a quantiser, values are symbols already."""
        flat = values.ravel()
        return quantise(flat, self._edges) if self._edges else flat.astype(self._dtype, copy=False)


def quantise(values: Array, edges: tuple[float, ...]) -> Samples:
    """A value's symbol is the number of edges at or below it."""
    rising = np.array(edges, np.float64)
    if values.dtype == np.uint8:
        return np.searchsorted(rising, np.arange(256), "right").astype(np.uint8).take(values)
    if len(rising) > 32:
        return np.searchsorted(rising, values, "right").astype(np.uint8)
    symbols = np.zeros(len(values), np.uint8)
    for edge in rising:  # on noise, faster than a search, whose branches cannot be predicted
        symbols += values >= edge
    return symbols
