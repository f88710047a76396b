"""The two ways to read: rows as they come, for a service, and a whole recording's raw values."""

from collections.abc import Sequence
from contextlib import closing
from copy import copy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.types import Array
from dyadkey.samples.description import Description, describe
from dyadkey.samples.errors import located
from dyadkey.samples.options import ReadOptions
from dyadkey.samples.pipeline import check_options
from dyadkey.samples.reading import MAX_VALUES, Reading, Skips
from dyadkey.samples.row_queue import RowQueue
from dyadkey.samples.sources.checkpoints import Checkpoint
from dyadkey.samples.sources.opening import Source
from dyadkey.samples.symbols import Symbols
from dyadkey.samples.types import Piece, Rows, join


class SampleReader:
    """Rows from a file, a pipe, a serial port, a topic, or standard input for `-`."""

    def __init__(
        self,
        location: str | Path,
        options: ReadOptions,
        symbols: Symbols,
        follow: bool,
        *,
        tolerant: bool = False,
        header: str | None = None,
    ) -> None:
        """A `tolerant` reader drops damaged rows if there is an index, and waits for a live source.

        `header` is an earlier reader's, for a file that has none.
        """
        check_options(options, options.format)
        self._source = Source(location, options, follow, stays=tolerant)
        self.name = self._source.name
        self._options, self._symbols = options, symbols
        self._tolerant = tolerant and options.index is not None
        self._skips = Skips()
        self._owns_source = True
        self._start(header)

    def read(self, limit: int) -> Rows:
        """Up to `limit` rows, as many as are there now. The call after the last good row raises."""
        queue = self._queue
        pieces = queue.take(limit)
        if queue.replaced and self._tolerant and self.live:  # the index bridges the break
            self._source.renew(queue.unread)
            self._start(self.header, queue)
        if pieces:
            return join(pieces, self._symbols.dtype)
        if queue.first:
            return join([queue.first[:0]], self._symbols.dtype)
        index = None if self._options.index is None else np.empty(0, np.int64)
        return Rows(np.empty(0, self._symbols.dtype or np.float64), index)

    @property
    def position(self) -> int:
        """The number in the file of the next row, from 0."""
        return self._queue.position

    @property
    def description(self) -> Description | None:
        """None until the first row has come."""
        queue = self._queue
        if not queue.first:
            return None
        return describe(queue.reading, queue.first, queue.position, queue.finished)

    @property
    def header(self) -> str | None:
        """The line of column names. It holds no sample."""
        return self._queue.reading.header

    @property
    def skipped(self) -> int:
        """Damaged rows that were dropped, in this file and those before it."""
        return self._skips.count

    @property
    def last_skip(self) -> str | None:
        """The place and cause of the last of them, without any value."""
        return self._skips.last

    @property
    def waiting(self) -> str | None:
        """Why the source is away, if it is. It names no path."""
        return self._source.waiting

    @property
    def live(self) -> bool:
        """Whether the source is one that cannot be read twice, and may come back."""
        return self._source.origin.live

    @property
    def ended(self) -> bool:
        """Nothing more will come."""
        return self._queue.finished and not self._queue.replaced

    @property
    def replaced(self) -> bool:
        """The rows are used up, and those after a rotation or a break do not continue them."""
        return self._queue.replaced

    def successor(self) -> Self:
        """A reader of what comes after that. It takes over the source, and the header."""
        self._source.renew(self._queue.unread)
        successor = copy(self)
        successor._start(self.header)
        self._owns_source = False
        return successor

    @property
    def progress(self) -> float | None:
        """The fraction of the file that has been read; None for a pipe."""
        return self._source.progress

    @property
    def backlog(self) -> bool:
        """Whether rows that the file held when it was opened may be unread."""
        return self._queue.backlog

    def checkpoint(self, row: int) -> Checkpoint | None:
        """The last one that this reader has passed at or before that row."""
        return self._queue.checkpoints.before(row)

    def resume(self, checkpoint: Checkpoint) -> bool:
        """Goes on from there, once some rows have been read. If False, nothing has changed."""
        queue = self._queue
        if checkpoint.row < queue.position or not queue.checkpoints.jump_to(checkpoint):
            return False
        queue.pass_over(checkpoint.row)
        return True

    def close(self) -> None:
        if self._owns_source:
            self._source.close()

    def _start(self, header: str | None, before: RowQueue | None = None) -> None:
        reading = Reading(
            self._options,
            self._source.origin,
            bits=self._symbols.fit_bits,
            tolerant=self._tolerant,
            width=self._symbols.width,
            header=header,
            skips=self._skips,
        )
        self._queue: RowQueue = RowQueue(self._source, reading, self._symbols)
        if before:
            self._queue.continue_from(before)


@dataclass(frozen=True, eq=False, repr=False)
class DescribedRows(Rows):
    description: Description = field(kw_only=True)


def read_recording(path: str | Path, options: ReadOptions, limit: int = 2**24) -> DescribedRows:
    """The first `limit` rows as they are in the file: int64, or float64 if any has a fraction."""
    return _read_whole(path, options, limit, survey=False)


def read_columns(
    path: str | Path, options: ReadOptions, names: Sequence[str], limit: int = 2**24
) -> dict[str, Array]:
    """Other columns, row for row with `read_recording`, for a look at what they hold.

    All are int64: whole numbers as they are, fractions and times in millionths, words as labels.
    """
    if not names:
        return {}
    public = (*options.public, *names)
    table = _read_whole(path, replace(options, public=public), limit, survey=True).public
    assert table is not None
    return dict(zip(names, table.T[len(options.public) :], strict=True))


def _read_whole(path: str | Path, options: ReadOptions, limit: int, survey: bool) -> DescribedRows:
    check_options(options, options.format)
    with closing(Source(path, options, follow=False)) as source:
        reading = Reading(options, source.origin, limit=limit, survey=survey)
        queue = RowQueue(source, reading)
        pieces: list[Piece] = []
        while queue.position < limit and not queue.finished:
            if source.dry and source.stream:
                source.stream.wait()
            pieces += queue.take(limit - queue.position if pieces else 1)
            if pieces and pieces[0].values.size > 1:
                limit = min(limit, MAX_VALUES // pieces[0].values.size)
    if not pieces:
        cause = "there are no samples in it" + " that pass --where" * bool(options.where)
        raise located(InputError(cause), source.name, public=False)
    rows = join(pieces, np.int64 if all(map(_is_whole, pieces)) else np.float64)
    return DescribedRows(
        **vars(rows), description=describe(reading, rows, len(rows), queue.finished)
    )


def _is_whole(piece: Piece) -> bool:
    values = piece.values
    if values.dtype.kind == "f" and (values != np.floor(values)).any():
        return False
    return int(values.min()) >= -(2**63) and int(values.max()) < 2**63
