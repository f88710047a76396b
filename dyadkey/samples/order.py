"""Puts indexed rows in strictly rising order, despite repeated and late packets."""

from bisect import insort
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.samples.types import NOTHING, Piece

WINDOW = 64
"""How many rows late a packet or its repeat may come."""


class _Row(NamedTuple):
    packet: int
    value: float
    line: int


def in_order(pieces: Iterable[Piece]) -> Iterator[Piece]:
    window = _Window()
    for piece in pieces:
        yield from window.add(piece) if piece else [NOTHING]
    yield _piece(window.held)


class _Window:
    """Holds rows back while a packet that belongs before them may yet come."""

    def __init__(self) -> None:
        self.held: list[_Row] = []
        self._given: deque[int] = deque(maxlen=WINDOW)
        self._repeats = 0  # in a row; a short counter that wraps looks like nothing but repeats

    def add(self, piece: Piece) -> Iterator[Piece]:
        if len(piece) > 2 * WINDOW and self._continues(piece):
            yield _piece(self.held)
            yield piece[:-WINDOW]
            self._given.extend(row.packet for row in _rows(piece[-2 * WINDOW : -WINDOW]))
            self.held, piece = [], piece[-WINDOW:]
        ready: list[_Row] = []
        for row in _rows(piece):
            if fault := self._admit(row):
                yield _piece(ready)
                raise InputError(
                    f"line {row.line}: the index {fault}. If the counter restarted or wrapped, "
                    "split the file here, or log a counter that only rises"
                )
            while self._first_is_due():
                ready.append(self.held.pop(0))
                self._given.append(ready[-1].packet)
        yield _piece(ready)

    def _continues(self, piece: Piece) -> bool:
        assert piece.index is not None
        before = [*self._given, *(row.packet for row in self.held)][-1:]
        index = np.concatenate([np.array(before, np.int64), piece.index])
        return bool((index[1:] > index[:-1]).all())

    def _admit(self, row: _Row) -> str | None:
        """Holds the row, drops it as a repeat, or says what is wrong with it."""
        if self._given and row.packet <= self._given[-1]:
            if row.packet not in self._given:
                return f"goes back from {self._given[-1]} to {row.packet}, over {WINDOW} rows late"
        elif not self.held or row.packet > self.held[-1].packet or not self._holds(row.packet):
            insort(self.held, row)
            self._repeats = 0
            return None
        self._repeats += 1
        return f"has only repeated itself for {WINDOW} rows" if self._repeats > WINDOW else None

    def _holds(self, packet: int) -> bool:
        return any(row.packet == packet for row in reversed(self.held))

    def _first_is_due(self) -> bool:
        if self.held and self._given and self.held[0].packet == self._given[-1] + 1:
            return True
        return len(self.held) > WINDOW


def _rows(piece: Piece) -> Iterator[_Row]:
    assert piece.index is not None and piece.lines is not None
    return map(_Row, piece.index.tolist(), piece.values.tolist(), piece.lines.tolist())


def _piece(rows: list[_Row]) -> Piece:
    if not rows:
        return NOTHING
    packets, values, lines = zip(*rows, strict=True)
    return Piece(np.array(values), np.array(packets, np.int64), np.array(lines))
