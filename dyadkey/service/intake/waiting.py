"""One recording's unspent rows, in the order in which they will be discussed."""

from collections import deque

import numpy as np

from dyadkey.protocol.types import Array
from dyadkey.samples.order import Order, joined, select
from dyadkey.samples.types import Rows

HISTORY = 2**21  # values that the predictors and the test for copies can look back on


class Waiting:
    def __init__(self, indexed: bool, cursor: int, first_row: int = 0) -> None:
        self.rows = Rows(np.empty(0, np.uint8))
        self.cursor = cursor
        self.old_cursor: int | None = None
        """The index below which version 1 has spent the rows."""
        self.previous: int | None = None
        """The index of the row before the first that waits."""
        self._order = Order(first_row) if indexed else None
        self.wild = self._order.wild if self._order else []
        """The numbers of the rows that were dropped for their index. The caller clears it."""
        self._numbers: Array = np.empty(0, np.int64)  # with an index, of each row
        self._first = first_row  # without, of the first
        self._passed: deque[Array] = deque()
        self._passed_values = 0

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, rows: Rows, final: bool = False) -> None:
        if self._order:
            rows, numbers = self._order.add(rows, final)
            self._numbers = np.append(self._numbers, numbers)
        self.rows = joined([self.rows, rows]) if self.rows else rows
        if self.old_cursor is not None:
            self._pass_old(self.old_cursor)
        self.skip_to(self.cursor)

    def finish(self) -> None:
        """No more rows will come, so none has to be held back for late ones."""
        if self._order and self._order.holds_rows:
            self.add(select(self.rows, slice(0)), final=True)

    def skip_to(self, row: int) -> None:
        self.cursor = max(self.cursor, row)
        if self._order:
            spent = np.flatnonzero(self._numbers < self.cursor)
            count = int(spent[-1]) + 1 if len(spent) else 0
        else:
            count = min(self.cursor - self._first, len(self))
        if count:
            self._note_passed(self._remove(count))

    def pass_over(self, count: int) -> None:
        if count:
            self._note_passed(self.take(count))

    def take(self, count: int) -> Rows:
        last = int(self._numbers[:count].max()) if self._order else self._first + count - 1
        taken = self._remove(count)
        self.skip_to(last + 1)  # a packet that came early is given up, as after a restart
        return taken

    def take_passed(self) -> Array:
        passed = np.concatenate(self._passed) if self._passed else self.rows.values[:0]
        self._passed.clear()
        self._passed_values = 0
        return passed

    def find(self, start: int, stop: int, among: int) -> slice | None:
        """Where the rows with these numbers are, among the first that wait."""
        if self._order:
            numbers = self._numbers[:among]
            places = np.flatnonzero((numbers >= start) & (numbers < stop))
            return slice(int(places[0]), int(places[-1]) + 1) if len(places) else None
        start, stop = max(0, start - self._first), min(among, stop - self._first)
        return slice(start, stop) if start < stop else None

    def _remove(self, count: int) -> Rows:
        removed, rest = select(self.rows, slice(count)), slice(count, None)
        # A short rest is copied, or it would keep the whole array alive.
        self.rows = select(
            self.rows, np.r_[count : len(self)] if 16 * count > 15 * len(self) else rest
        )
        self._numbers, self._first = self._numbers[count:], self._first + count
        if removed.index is not None:
            self.previous = int(removed.index[-1])
        return removed

    def _note_passed(self, rows: Rows) -> None:
        values = rows.values if rows.missing is None else rows.values[~rows.missing]
        self._passed.append(values[-(HISTORY // rows.values[0].size or 1) :].copy())
        self._passed_values += self._passed[-1].size
        while self._passed_values - self._passed[0].size >= HISTORY:
            self._passed_values -= self._passed.popleft().size

    def _pass_old(self, old_cursor: int) -> None:
        """Version 1 read no further than the first break."""
        if (index := self.rows.index) is None or not len(index):
            return
        rises = np.append(self.previous is None or index[0] > self.previous, index[1:] > index[:-1])
        spent = rises & (index < old_cursor)
        if not spent.all():
            self.old_cursor = None
        self.pass_over(len(spent) if spent.all() else int(spent.argmin()))
