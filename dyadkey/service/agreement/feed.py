"""The samples that wait to be discussed, and where they stand in their recording.

A row's *position* is its index where there is an index column, and else its number in the file.
"""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.health.resemblance import REFERENCE_LENGTH
from dyadkey.protocol.measurement import Measurement
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.types import Array, Role, Samples
from dyadkey.protocol.wire.offers import Offer
from dyadkey.samples import Rows, SampleReader, Symbols
from dyadkey.service.agreement.recognition import recognise, refuse_reuse, set_references_aside
from dyadkey.service.home.settings import Settings
from dyadkey.service.pool.database import Database
from dyadkey.service.pool.records import Recording, read_recordings, write_recording

HISTORY = 2**21  # rows that the predictors can look back on
_LOOK_AHEAD = 2**16  # rows, so that a recording is recognised by several of its references
_MAX_INDEXED = 2**20
_PAUSE, _PAUSES = 0.01, 25


class Cut(NamedTuple):
    rows: Samples
    history: Samples
    references: list[slice]


def capacity(plan: Plan, indexed: bool) -> int:
    """The most rows that wait at once."""
    rows = max(min(plan.batch, _MAX_INDEXED), 2 * plan.min_batch) if indexed else plan.batch
    return max(rows, _LOOK_AHEAD)


def open_feed(
    plan: Plan, role: Role, settings: Settings, follow: bool, database: Database
) -> "Feed":
    if (location := settings.samples) is None:
        raise InputError("no samples: give --samples FILE, or - for standard input")
    options, symbols = settings.read_options(), Symbols.of(plan, role)
    indexed = settings.index is not None
    return Feed(
        lambda: SampleReader(location, options, symbols, follow), indexed, plan, role, database
    )


class Feed:
    _cursor: int  # the position below which all is spent
    _offset: int  # the number in the file of the first waiting row
    _resumed: bool

    def __init__(
        self,
        open_reader: Callable[[], SampleReader],
        indexed: bool,
        plan: Plan,
        role: Role,
        database: Database,
    ) -> None:
        self._open_reader = open_reader
        self._indexed = indexed
        self._plan = plan
        self._measurement = Measurement(plan, role)
        self._database = database
        self._history: Samples = np.empty(0, np.uint8)
        self._open()

    @property
    def index(self) -> Array:
        """Of the waiting rows. Empty without an index column."""
        return self._index

    def next_file(self) -> None:
        self.reader.close()
        self._open()

    async def fill(self) -> None:
        """Read what there is, up to a batch, passing over whatever is already spent."""
        limit, pauses, flowing = capacity(self._plan, self._indexed), 0, False
        while len(self._values) < limit and not self.reader.ended:
            rows = self.reader.read(limit - len(self._values))
            self._append(rows)
            if self._recording is None and len(self._values) >= limit:
                self._recognise()
            if len(rows.values):
                flowing = True
                await asyncio.sleep(0)
            elif flowing and pauses < _PAUSES and not self.reader.ended:
                flowing, pauses = False, pauses + 1
                await asyncio.sleep(_PAUSE)  # the writer may be about to go on
            else:
                break
        if self._recording is None and len(self._values) >= REFERENCE_LENGTH:
            self._recognise()

    def offer(self, room: int) -> Offer:
        recording = self._recording
        return Offer(
            recording=recording.serial if recording else None,
            recordings=self._last_serial(),
            cursor=self._cursor,
            available=len(self._values),
            ended=self.reader.ended,
            indexed=self._indexed,
            room=room,
        )

    def skip_to(self, position: int) -> None:
        """Pass over the rows below a position, now or as they are read."""
        self._cursor = max(self._cursor, position)
        if self._recording is not None:
            self._drop(self._rows_below(self._cursor))

    def cut(self, stop: int) -> Cut:
        """Take out the rows below a position. They must be spent before they are discussed."""
        assert self._recording is not None
        rows, name = self._values[: self._rows_below(stop)], self.reader.name
        if self._offset:
            others = [known for known in self._known if known is not self._recording]
            refuse_reuse(name, rows, self._offset, others, self._plan)
            if self._resumed or self._plan.static:  # a second read-out may have been appended
                refuse_reuse(name, rows, 0, self._known, self._plan)
        self._resumed = False
        cut = Cut(rows, self._history, set_references_aside(self._recording, rows, self._offset))
        self.skip_to(stop)
        return cut

    def spend(self, serial: int) -> None:
        """Store that everything cut so far is used."""
        assert self._recording is not None
        if self._recording.serial is None:
            # With an index, each side numbers its files by itself.
            self._recording.serial = self._last_serial() + 1 if self._indexed else serial
            self._known.append(self._recording)
        self._recording.cursor = self._cursor
        write_recording(self._database, self._recording)

    def _open(self) -> None:
        self.reader = self._open_reader()
        self._known = read_recordings(self._database)
        self._recording: Recording | None = None
        self._resumed = False
        self._values: Samples = np.empty(0, np.uint8)
        self._index: Array = np.empty(0, np.int64)
        self._offset = 0
        self._cursor = -(2**63) if self._indexed else 0

    def _last_serial(self) -> int:
        return max((known.serial or 0 for known in self._known), default=0)

    def _recognise(self) -> None:
        self._recording = recognise(self.reader.name, self._values, self._known, self._plan)
        self._resumed = self._recording.serial is not None
        self.skip_to(self._recording.cursor)

    def _append(self, rows: Rows) -> None:
        if len(rows.values):
            waiting, symbols = len(self._values), self._measurement.symbols(rows.values)
            self._values = np.concatenate([self._values, symbols]) if waiting else symbols
            if rows.index is not None:
                self._index = np.concatenate([self._index, rows.index])
            self.skip_to(self._cursor)

    def _rows_below(self, position: int) -> int:
        if self._indexed:
            return int(np.searchsorted(self._index, position))
        return min(position - self._offset, len(self._values))

    def _drop(self, count: int) -> None:
        if count and self._plan.assumption == "bounded":
            recent = self._values[max(0, count - HISTORY) : count]
            self._history = np.concatenate([self._history, recent])[-HISTORY:]
        self._values, self._index = self._values[count:], self._index[count:]
        self._offset += count
