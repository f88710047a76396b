"""The quasi-cyclic graph of an LDPC code, built from integers alone so that both hosts agree.

Bits stand in columns of `lift`, and parities in rows of `lift`. An edge with shift s adds bit
(k + s) mod lift of its column to parity k of its row.
"""

from functools import lru_cache
from hashlib import shake_128
from typing import NamedTuple

import numpy as np

from protocol.kernel import kernel
from protocol.reconciliation.profiles import column_degrees
from protocol.types import Array

_TRIALS = 16  # shifts tried for one edge
_MOST_TAKEN = 2**21 - 9  # a prime: a larger table of differences is folded onto this many


class Graph(NamedTuple):
    """Edge e joins `columns[e]` to row `slots[e] mod rows`. A row's slots rise with no gap."""

    slots: Array
    columns: Array
    shifts: Array


@lru_cache(maxsize=32)
def build_graph(rows: int, columns: int, lift: int, softness: int) -> Graph:
    degrees = column_degrees(rows, columns, lift, softness)
    edge_columns = np.repeat(np.arange(columns), degrees)
    edges = len(edge_columns)
    noise = shake_128(f"dyadkey graph 1 {rows} {columns} {lift}".encode()).digest(8 * edges)
    draws = np.frombuffer(noise, "<u4").astype(np.int64)

    # Degree 2 comes first, as one chain through the rows: a cycle there would be a light codeword.
    chain = 2 * int((degrees == 2).sum())
    edge_rows = (np.arange(edges) + 1) // 2
    _deal_rows(edge_columns, edge_rows, chain, np.zeros((2, rows), np.int64), draws[:edges])
    shifts = np.zeros(edges, np.int64)
    taken = np.zeros(min(rows * rows * lift, _MOST_TAKEN), np.bool_)
    _choose_shifts(edge_columns, edge_rows, shifts, rows, lift, taken, draws[edges:])

    order = np.argsort(edge_rows, kind="stable")
    sorted_rows = edge_rows[order]
    places = np.arange(edges) - np.searchsorted(sorted_rows, sorted_rows)
    return Graph(sorted_rows + rows * places, edge_columns[order], shifts[order])


@kernel
def _deal_rows(columns: Array, edge_rows: Array, chain: int, scratch: Array, draws: Array) -> None:
    """Give each edge after the chain a random one of the emptiest rows that its column lacks."""
    load, last_column, rows = scratch[0], scratch[1], scratch.shape[1]
    for edge in range(len(columns)):
        column = columns[edge] + 1
        if edge >= chain:
            least, ties = len(columns), 0
            for row in range(rows):
                if last_column[row] != column and load[row] <= least:
                    ties = ties + 1 if load[row] == least else 1
                    least = load[row]
            skip = draws[edge] % ties
            for row in range(rows):
                if last_column[row] != column and load[row] == least:
                    if skip == 0:
                        edge_rows[edge] = row
                    skip -= 1
        load[edge_rows[edge]] += 1
        last_column[edge_rows[edge]] = column


@kernel
def _choose_shifts(
    columns: Array,
    edge_rows: Array,
    shifts: Array,
    rows: int,
    lift: int,
    taken: Array,
    draws: Array,
) -> None:
    """Avoid cycles of length 4: two columns must not join two rows at the same difference."""

    def joint(a: int, b: int, difference: int) -> int:
        index: int = (edge_rows[a] * rows + edge_rows[b]) * lift + (difference & (lift - 1))
        return index % len(taken)

    first = 0
    for edge in range(len(columns)):
        if columns[edge] != columns[first]:
            first = edge
        fewest = len(columns)
        for trial in range(min(lift, _TRIALS)):
            shift = (draws[edge] + trial) & (lift - 1)
            cycles = 0
            for other in range(first, edge):
                cycles += taken[joint(edge, other, shift - shifts[other])]
            if cycles < fewest:
                fewest, shifts[edge] = cycles, shift
            if cycles == 0:
                break
        for other in range(first, edge):
            taken[joint(edge, other, shifts[edge] - shifts[other])] = True
            taken[joint(other, edge, shifts[other] - shifts[edge])] = True
