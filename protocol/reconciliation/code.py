"""Each bit plane of each frame gets its own rate-adaptive LDPC code.

The first rate that Bob asks for chooses the graph. Each later row is half of an earlier one, split
off as in linear hashing, so one new parity turns a long check into two short ones.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dyadkey.protocol.kernel import kernel
from dyadkey.protocol.reconciliation.frames import fewest_parities
from dyadkey.protocol.reconciliation.graph import build_graph, can_be_dense
from dyadkey.protocol.types import Array, Bits, Effort

RATE_BITS = 11
FULL_RATE = 1536  # A rate counts the parities for each FULL_RATE bits.

_RUNS = 16  # runs of neighbouring bits in one column
_FEWEST_ROWS: dict[Effort, int] = {"speed": 48, "yield": 192}  # in a long code


class Checks(NamedTuple):
    """Row r has the edges from `starts[r]` up to `starts[r + 1]`."""

    starts: Array
    columns: Array
    shifts: Array

    def parities(self, grid: Bits) -> Bits:
        syndrome = np.zeros((len(self.starts) - 1, grid.shape[1]), np.uint8)
        _add_edges(np.hstack((grid, grid)), *self, syndrome)
        return syndrome


class Code:
    def __init__(self, length: int, rate: int, softness: int = 0, effort: Effort = "speed") -> None:
        self.length = length
        self.softness = softness
        self.effort = effort
        self.lift = _lift(length, _parities(length, rate), effort)
        self.columns = -(-length // self.lift)
        self.first_rows = self.rows_at(rate)
        self.dense = effort == "yield" and can_be_dense(self.first_rows, self.columns, softness)

    def rows_at(self, rate: int) -> int:
        return (_parities(self.length, rate) + self.lift // 2) // self.lift

    def checks(self, rows: int) -> Checks:
        shape = self.first_rows, self.columns, self.lift, self.softness, self.dense
        return _split_rows(shape, rows, self._span(rows))

    def to_grid(self, values: Array, padding: int) -> Array:
        """Deal short runs out to the columns, so that those of every degree meet equal noise."""
        padded = np.full(self.columns * self.lift, padding, values.dtype)
        padded[: self.length] = values
        runs = padded.reshape(min(self.lift, _RUNS), self.columns, -1)
        return np.ascontiguousarray(runs.swapaxes(0, 1)).reshape(self.columns, self.lift)

    def from_grid(self, grid: Array) -> Array:
        runs = grid.reshape(self.columns, min(self.lift, _RUNS), -1)
        return runs.swapaxes(0, 1).ravel()[: self.length]

    def syndrome(self, bits: Bits, rows: int) -> Bits:
        """Return the parities of the code when it has this many rows, as a rows × lift array."""
        return self.checks(rows).parities(self.to_grid(bits, 0))

    def refine(self, syndrome: Bits, added: Bits) -> Bits:
        """Return the syndrome with more rows, given the one so far and the new one's last rows."""
        refined = np.vstack((syndrome, added))
        for row in range(len(syndrome), len(refined)):
            parent = row
            while parent >= len(syndrome):
                parent -= self._span(parent)
            refined[parent] ^= refined[row]
        return refined

    def _span(self, rows: int) -> int:
        """Return how many rows the code had when the present pass of splitting began."""
        return self.first_rows << ((rows // self.first_rows).bit_length() - 1)


@lru_cache(maxsize=8)  # The frames of a stretch mostly ask for the same code.
def _split_rows(shape: tuple[int, int, int, int, bool], rows: int, span: int) -> Checks:
    graph = build_graph(*shape)
    row = graph.slots % (2 * span)
    row[row >= rows] -= span
    order = np.argsort(row, kind="stable")
    starts = np.searchsorted(row[order], np.arange(rows + 1))
    return Checks(starts, graph.columns[order], graph.shifts[order])


def _parities(length: int, rate: int) -> int:
    return max(fewest_parities(length), length * rate // FULL_RATE)


def _lift(length: int, parities: int, effort: Effort) -> int:
    """Return the number of bits in a column, which is a power of two.

    Many rows and columns give fine steps and a good mix of degrees. A wide lift gives speed.
    """
    rows = _FEWEST_ROWS[effort]
    fine = min(parities // rows, length // (4 * rows))
    fast = min(32, parities // 16, length // 64)
    return 1 << (max(1, fine, fast).bit_length() - 1)


@kernel
def _add_edges(doubled: Bits, starts: Array, columns: Array, shifts: Array, syndrome: Bits) -> None:
    for row in range(len(syndrome)):
        parities = syndrome[row]
        for edge in range(starts[row], starts[row + 1]):
            bits = doubled[columns[edge], shifts[edge] :]
            for k in range(len(parities)):
                parities[k] ^= bits[k]
