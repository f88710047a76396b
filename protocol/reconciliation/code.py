"""A rate-adaptive LDPC code for one bit plane of one frame.

The first rate that Bob asks for chooses the graph. Each later row is half of an earlier one, split
off as in linear hashing, so one new parity turns a long check into two short ones.
"""

from math import isqrt
from typing import NamedTuple

import numpy as np

from protocol.kernel import kernel
from protocol.reconciliation.graph import build_graph
from protocol.types import Array, Bits

RATE_BITS = 10
FULL_RATE = 2**RATE_BITS - 1  # a rate counts parities for each FULL_RATE bits


class Checks(NamedTuple):
    """Row r has the edges from `starts[r]` up to `starts[r + 1]`."""

    starts: Array
    columns: Array
    shifts: Array


class Code:
    def __init__(self, length: int, rate: int) -> None:
        self.length = length
        self.lift = _lift(length, _parities(length, rate))
        self.columns = -(-length // self.lift)
        self.first_rows = self.rows_at(rate)

    def rows_at(self, rate: int) -> int:
        return (_parities(self.length, rate) + self.lift // 2) // self.lift

    def checks(self, rows: int) -> Checks:
        graph = build_graph(self.first_rows, self.columns, self.lift)
        span = self._span(rows)
        row = graph.slots % (2 * span)
        row[row >= rows] -= span
        order = np.argsort(row, kind="stable")
        starts = np.searchsorted(row[order], np.arange(rows + 1))
        return Checks(starts, graph.columns[order], graph.shifts[order])

    def syndrome(self, bits: Bits, rows: int) -> Bits:
        """The parities of the code when it has this many rows, as a rows × lift array."""
        padded = np.zeros(self.columns * self.lift, np.uint8)
        padded[: self.length] = bits
        grid = padded.reshape(self.columns, self.lift)
        syndrome = np.zeros((rows, self.lift), np.uint8)
        _add_edges(np.hstack((grid, grid)), *self.checks(rows), syndrome)
        return syndrome

    def refine(self, syndrome: Bits, added: Bits) -> Bits:
        """The syndrome with more rows, from the one so far and the last rows of the new one."""
        refined = np.vstack((syndrome, added))
        for row in range(len(syndrome), len(refined)):
            parent = row
            while parent >= len(syndrome):
                parent -= self._span(parent)
            refined[parent] ^= refined[row]
        return refined

    def _span(self, rows: int) -> int:
        """The number of rows when the present pass of splitting began."""
        return self.first_rows << ((rows // self.first_rows).bit_length() - 1)


def _parities(length: int, rate: int) -> int:
    """Never so few that two bits are likely to share all their checks."""
    return max(24, isqrt(2 * length), length * rate // FULL_RATE)


def _lift(length: int, parities: int) -> int:
    """Many rows and columns give fine steps and a good mix of degrees. A wide lift gives speed."""
    fine = min(parities // 40, length // 192)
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
