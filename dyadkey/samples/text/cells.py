"""Turns the chosen cells of lines, from a table or from JSON, into rows."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.types import Array
from dyadkey.samples.options import ReadOptions
from dyadkey.samples.reading import Reading
from dyadkey.samples.text.fields import Numbers, label, parse_clean
from dyadkey.samples.text.indices import Index, quantity
from dyadkey.samples.types import NOTHING, Piece

MISSING_VALUE = "a value is missing, and skipping it would put the two sides out of step"
_MAX_HELD = 1000  # rows of lost readings, while the width is not yet known


class Cells(NamedTuple):
    line: int
    values: list[str]
    counter: str
    """The index, if there is one."""
    labels: list[str]


class RowBuilder:
    """Holds the first few rows back, until they show the width and what kind the index is."""

    def __init__(self, reading: Reading, decimal_comma: bool, index_name: str) -> None:
        self._reading = reading
        self._numbers = Numbers(decimal_comma, reading.options.missing)
        self._index = None if reading.options.index is None else Index(index_name)
        self._label = quantity if reading.survey else label
        self._held: list[Cells] = []
        self.width = 0
        """Values in a row, once that is known."""

    def one_by_one(self, rows: Iterator[Cells], last: bool = False) -> Iterator[Piece]:
        """If `rows` raises an error, the good rows before it still come out."""
        failure = None
        try:
            self._held.extend(rows)
        except InputError as error:
            failure = error
        if self._held and (self.width or self._settle(last or failure is not None)):
            held, self._held = self._held, []
            yield from self._convert(held)
        else:
            yield NOTHING
        self._reading.hold("cells", bool(self._held))
        if failure:
            raise failure

    def at_once(
        self, values: list[list[str]], index: list[str], labels: list[list[str]], lines: Array
    ) -> Piece | None:
        """From whole columns. None if any cell needs a closer look."""
        if len(values) != self.width:
            return None
        if not len(lines):
            return NOTHING
        numbers = parse_clean(values[0] if self.width == 1 else list(chain.from_iterable(values)))
        if numbers is None:
            return None
        indices = self._index.many(index) if self._index else None
        if self._index and indices is None:
            return None
        table = np.array([list(map(self._label, column)) for column in labels], np.int64).T
        return self._piece(numbers.reshape(self.width, -1).T, indices, table, lines)

    def _settle(self, now: bool) -> bool:
        first = self._held[:_MAX_HELD]
        usable = [cells for cells in first if not self._is_lost(cells)]
        needed = self._index.rows_needed((usable or first)[0].counter) if self._index else 1
        if len(usable) < needed and len(first) < _MAX_HELD and not now:
            return False
        sample = (usable or first)[:needed]
        widths = [len(cells.values) for cells in sample]
        self.width = Counter(widths).most_common(1)[0][0] if self._reading.tolerant else widths[0]
        if self._index:
            self._index.settle([cells.counter for cells in sample], self._reading.tolerant)
            if self._index.month_first:
                self._reading.note("dates read as month/day/year")
        return True

    def _is_lost(self, cells: Cells) -> bool:
        return len(cells.values) == 1 and self._numbers.is_missing(cells.values[0])

    def _convert(self, rows: list[Cells]) -> Iterator[Piece]:
        values: list[float] = []
        indices, kept, failure = [], [], None
        for cells in rows:
            try:
                if row := self._values(cells):
                    indices.append(self._index.one(cells.counter) if self._index else 0)
                    values += row
                    kept.append(cells)
            except InputError as error:
                if not self._reading.tolerant:
                    failure = self._reading.fault(cells.line, error)
                    break
                self._reading.skip(cells.line, error)
        labels = np.array([list(map(self._label, cells.labels)) for cells in kept], np.int64)
        index = np.array(indices, np.int64) if self._index else None
        lines = np.array([cells.line for cells in kept])
        table = np.array(values).reshape(-1, self.width)
        yield self._piece(table, index, labels, lines) if kept else NOTHING
        if failure:
            raise failure

    def _values(self, cells: Cells) -> list[float]:
        """Empty for a lost packet that the index lets us leave out."""
        fields = cells.values
        if len(fields) != self.width:
            if not self._is_lost(cells):
                raise InputError(
                    f"the row has {len(fields)} values, not {self.width}: "
                    "mend the line, or choose one kind of row with --where"
                )
            fields = fields * self.width
        if self.width > 8 and (clean := parse_clean(fields)) is not None:
            return list(clean.tolist())
        values = list(map(self._numbers.parse, fields))
        if self._reading.options.missing is not None or not any(map(math.isnan, values)):
            return values
        if self._index is None:
            raise InputError(f"{MISSING_VALUE}: mend the line, or give --index or --missing")
        return []

    def _piece(self, values: Array, index: "Array | None", labels: Array, lines: Array) -> Piece:
        timed = self._index is not None and self._index.timed
        return labelled(self._reading.options, values, index, timed, labels, lines)


def labelled(
    options: ReadOptions,
    values: Array,
    index: "Array | None",
    timed: bool,
    labels: Array,
    lines: Array,
) -> Piece:
    """`values` has two dimensions. `labels` has a column for --match, then for each --public."""
    matched = options.match is not None
    return Piece(
        values[:, 0] if values.shape[1] == 1 else values,
        index,
        lines,
        timed=timed,
        match=labels[:, 0] if matched else None,
        public=labels[:, int(matched) :] if options.public else None,
    )
