"""Moves rows from the reader into the buffer, offers them, and stores how far they are spent.

A file's first rows are kept back until they show which recording it is. From then on its rows go
straight into the buffer, which passes over those that the home has spent.
"""

import asyncio
from typing import NamedTuple

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.health.resemblance import SKETCH_VALUES
from dyadkey.protocol.measurement import Measurement
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.types import Array, Role
from dyadkey.protocol.wire.offers import Offer, SyncPoint, pack_places
from dyadkey.samples.alignment import PublicFacts
from dyadkey.samples.reader import SampleReader
from dyadkey.samples.symbols import Symbols
from dyadkey.samples.types import LocatedRows, Rows, join
from dyadkey.service.console import log
from dyadkey.service.home.settings import Settings
from dyadkey.service.intake.buffer import HISTORY, RowBuffer
from dyadkey.service.intake.recognition import (
    OTHER_FLAGS,
    ReadOutTest,
    RefusedError,
    comparable_sketches,
    find_records,
    reopen,
    sketched_rows,
)
from dyadkey.service.intake.spans import LOOK_AHEAD, buffer_capacity, least_rows, whole_units
from dyadkey.service.pool.database import Database
from dyadkey.service.pool.recordings import Recording, Spent, flags_of, head_of, write_spent
from dyadkey.service.pool.records import updating_totals
from dyadkey.service.upgrades import OldRecordings

_FIRST_READ = 16  # rows, while their width is unknown
_MOST_FILES = 32  # in the buffer. Beyond that, the oldest is given up
_PAUSE, _PAUSES = 0.01, 25
_LOG_PAUSE = 60.0


class Cut(NamedTuple):
    """Rows that were taken from the buffer, and what lay around them."""

    rows: Rows
    passed: Array
    """The values that were passed over since the last cut, or the latest of them."""
    following: Array
    """The values that come next."""
    openings: list[int]
    """The rows at which a recording begins."""
    start: int
    stop: int


class Feed:
    def __init__(
        self,
        reader: SampleReader,
        spent: Spent,
        plan: Plan,
        role: Role,
        settings: Settings,
        database: Database,
        quiet: bool = False,
    ) -> None:
        """A `quiet` feed does not describe its source, which has failed and is tried again."""
        self._quiet = quiet
        self.reader, self.spent = reader, spent
        self._plan, self._role, self._settings, self._database = plan, role, settings, database
        self.buffer = RowBuffer(settings.index is not None)
        self.width = 1
        self.measurement = Measurement(plan, role)
        self.in_doubt = False
        """Whether the last samples did not match the peer's, so that they may be out of step."""
        self._first: list[LocatedRows] = []
        self._read_out_test: ReadOutTest | None = None  # None until the recording is recognised
        self._failed = False
        self._next_warning = 0.0

    async def fill(self) -> None:
        """Read what there is, up to the longest stretch.

        After an InputError, the good rows before it still wait. Those that were refused do not.
        """
        try:
            try:
                await self._read()
            except RefusedError:
                raise
            except InputError:
                self._failed = True
                self._settle()
                raise
            self._settle()
        except RefusedError:
            self.buffer, self._read_out_test = RowBuffer(self._indexed), None
            raise

    def offer(self, room: int) -> Offer:
        spent, buffer, measurement = self.spent, self.buffer, self.measurement
        recording = buffer.files[0].recording if buffer.files else Recording()
        set_aside, capacity = self._set_aside(), self._capacity
        available = min(len(buffer), capacity)
        if available < capacity and not self._finished:
            unit = least_rows(self._plan, measurement)
            available = whole_units(available, unit, set_aside if self._plan.gather else ())
        return Offer(
            recording=recording.serial,
            recordings=spent.last_serial,
            cursor=buffer.row,
            available=available,
            ended=self.reader.ended,
            indexed=self._indexed,
            room=room,
            width=self.width,
            group_rows=measurement.group_rows,
            group_symbols=measurement.group_symbols,
            backlog=available == capacity,
            sifts=self._settings.missing is not None or self._settings.match is not None,
            file_starts=pack_places(self._file_starts()),
            set_aside=pack_places(
                min(at, available) for part in set_aside if part[0] < available for at in part
            ),
            since_reference=spent.references.since,
            reference_length=spent.references.length,
            sync_point=SyncPoint(**spent.sync_point),
            in_step=spent.synced_in in recording.digests,
            in_doubt=self.in_doubt,
        )

    def public_facts(self, rows: int) -> PublicFacts:
        """Return what the aligner may know of the first rows that wait."""
        return PublicFacts.of(self.buffer.rows[:rows], self.buffer.previous, self._file_starts())

    def skip_to(self, row: int) -> None:
        """Pass over the rows of the first file below this one, now or as they are read."""
        buffer = self.buffer
        number = buffer.files[0].origin + row
        buffer.skip_to(min(number, buffer.ends()[0]) if len(buffer.files) > 1 else number)

    def pass_over(self, rows: int, sync_point: SyncPoint | None = None) -> None:
        """Durably spend the first rows without a discussion."""
        self.buffer.pass_over(rows)
        self._synchronise(sync_point)
        self.store()

    def cut(self, rows: int, serials: list[int], sync_point: SyncPoint | None) -> Cut:
        """Take out the first rows. Call `store` before anything about them is sent.

        The first file gets the first of the two `serials`. Later ones count on from the second.
        """
        buffer, files = self.buffer, list(self.buffer.files)
        start, cursor, passed = buffer.row, buffer.cursor, buffer.take_passed()
        openings = [
            at[0] for file in files if (at := buffer.places(file.start, file.after_opening))
        ]
        taken = buffer.take(rows)
        numbers = [serials[0], *range(serials[1], serials[1] + len(files))]
        for file, serial in zip(files, numbers, strict=False):
            if file.start < buffer.cursor:
                file.recording.serial = serial
                self.spent.last_serial = max(self.spent.last_serial, serial)
        self._synchronise(sync_point)
        self.in_doubt = False
        following = buffer.rows.values[: LOOK_AHEAD // self.width]
        return Cut(taken, passed, following, openings, start, start + buffer.cursor - cursor)

    def store(self) -> None:
        """Durably spend all rows that were cut or passed over."""
        write_spent(self._database, self.spent)

    @property
    def _indexed(self) -> bool:
        return self._settings.index is not None

    @property
    def _finished(self) -> bool:
        return self.reader.ended or self._failed

    @property
    def _capacity(self) -> int:
        settings = self._settings
        listed = self._indexed or settings.missing is not None or settings.match is not None
        return buffer_capacity(self._plan, self.measurement, self.width, listed)

    @property
    def _from_end(self) -> bool:
        """Whether --from-end has yet to be applied to the source as these flags read it."""
        settings = self._settings
        return settings.from_end and (
            self.spent.applied.get("from_end") != flags_of(settings.read_options())
        )

    def _file_starts(self) -> list[int]:
        return (
            [] if self._indexed else [end - self.buffer.cursor for end in self.buffer.ends()[:-1]]
        )

    def _set_aside(self) -> list[tuple[int, int]]:
        """Return the ranges of waiting rows by which a recording is known. They are never key."""
        buffer, numbers = self.buffer, []
        for file, end in zip(buffer.files, buffer.ends(), strict=True):
            numbers.append((file.start, file.after_opening))
            for start, stop in sketched_rows(file.recording, end - file.origin):
                numbers.append((max(file.start, file.origin + start), min(end, file.origin + stop)))
        unspent = [part for part in numbers if part[1] > buffer.cursor]
        return sorted(places for part in unspent if (places := buffer.places(*part)))

    def _synchronise(self, sync_point: SyncPoint | None) -> None:
        if sync_point:
            self.spent.sync_point, self.in_doubt = sync_point.model_dump(), False
            self.spent.synced_in = "".join(self.buffer.files[0].recording.digests[:1])

    async def _read(self) -> None:
        pauses, flowing = 0, False
        while not self.reader.ended and (room := self._room()) > 0:
            if rows := self.reader.read(room):
                self._accept(rows)
                flowing = True
                await asyncio.sleep(0)
            elif self.reader.replaced:
                self._next_file()
            elif self.reader.is_skipping:
                await asyncio.sleep(0)
            elif flowing and pauses < _PAUSES and not self.reader.ended:
                flowing, pauses = False, pauses + 1
                await asyncio.sleep(_PAUSE)  # the writer may be about to go on
            else:
                break

    def _room(self) -> int:
        if self._read_out_test:
            return self._capacity - len(self.buffer)
        if not self._first:
            return _FIRST_READ
        width: int = self._first[0].values[0].size
        return -(-LOOK_AHEAD // width) - sum(map(len, self._first))

    def _accept(self, rows: LocatedRows) -> None:
        if self._read_out_test is None:
            self._first.append(rows)
            if self._room() <= 0:
                self._recognise(now=True)
            return
        buffer, test = self.buffer, self._read_out_test
        count = buffer.add(rows)
        if self._from_end:
            buffer.skip_to(buffer.count)
            test.unspent_from = max(test.unspent_from, count * self.width)
        if test.finds_a_copy(rows.values, count):
            raise RefusedError(
                self.reader.name,
                "these samples resemble a recording that this home has already used. "
                "Measuring the same state again would repeat its keys, so they are refused",
            )
        self._end_skipping()

    def _next_file(self) -> None:
        """Go on after a rotation or a break. The rows of the last file stay in the buffer."""
        if self._first:
            self._recognise(now=True)
        self._count_damage()
        self.reader, self._read_out_test, self.spent.to_skip = self.reader.successor(), None, 0
        if len(self.buffer.files) >= _MOST_FILES:
            self.buffer.skip_to(self.buffer.ends()[0])

    def _settle(self) -> None:
        """Do what is due after each spell of reading."""
        if self._first:
            self._recognise(now=self._finished)
        if self._finished:
            self.buffer.finish()
        self._end_skipping()
        self._count_damage()

    def _recognise(self, now: bool) -> None:
        """Find or make the record of the file that is being read, if its first rows suffice."""
        reader, spent, first = self.reader, self.spent, join(self._first)
        values, width = first.values.ravel(), first.values[0].size
        if len(values) < SKETCH_VALUES and not now:
            return
        options, head = self._settings.read_options(), head_of(values)
        symbols = Symbols.of(self._plan, self._role)
        old = OldRecordings(spent, str(self._settings.samples), options, symbols)
        if (cause := old.convert(first.rows)) and not self._from_end:
            raise RefusedError(reader.name, f"{cause}. Give the file itself, or --from-end")
        assert reader.description
        flags = flags_of(options) | {"format": reader.description.format}
        records = find_records(spent, reader, values, flags, rotated=bool(self.buffer.files))
        sketches = [s for each in records for s in comparable_sketches(each, head, flags)]
        if not now and any(len(values) < each.stop <= LOOK_AHEAD for each in sketches):
            return  # it may yet prove to be another recording that only starts alike
        if (
            not (self._from_end or any(each.opening for each in records))
            and old.used_under_other_flags()
        ):
            raise RefusedError(reader.name, OTHER_FLAGS)
        if not records:
            recording = Recording(reader.opening, unit=reader.unit, width=width, flags=flags)
            self._refuse_if_used([*recording.digests, head], old.is_retired(first.rows))
        else:
            *twins, recording = records
            if not reopen(records, reader, head, flags, width):
                if not self._from_end:
                    raise RefusedError(reader.name, OTHER_FLAGS)
                recording.cursor = recording.rows
            spent.recordings = [
                r for r in spent.recordings if r.opening or not any(r is twin for twin in twins)
            ]
        if len(values) >= SKETCH_VALUES and not recording.cursor and self._head_is_due():
            recording.head = head
        self._begin(recording, first, head, is_new=not records)

    def _refuse_if_used(self, digests: list[str], retired_long_ago: bool) -> None:
        if self.spent.recordings and self._plan.static:
            raise RefusedError(
                self.reader.name,
                "the plan says that the source is static, and this home has already used a "
                "recording of it. Another one would give the same keys again",
            )
        shares_a_header = any(set(digests) & set(each.digests) for each in self.spent.recordings)
        if (retired_long_ago or self.spent.is_retired(digests)) and not shares_a_header:
            raise RefusedError(self.reader.name, "this home has used this recording long ago")

    def _head_is_due(self) -> bool:
        """A head costs 512 values, so logs too short for a stretch get one only once a stretch."""
        buffer = self.buffer
        rows = least_rows(self._plan, self.measurement)
        return self.reader.opening is None or not any(
            file.recording.head and buffer.count - file.start < rows for file in buffer.files
        )

    def _begin(self, recording: Recording, first: LocatedRows, head: str, is_new: bool) -> None:
        reader, spent, buffer = self.reader, self.spent, self.buffer
        rotated, self._first = bool(buffer.files), []
        if reader.description and not (reader.live if rotated else self._quiet):
            log.info(f"reading {reader.name}: {reader.description.public}")
        if recording.cursor and (rotated or not (recording.position or self._quiet)):
            log.warning(
                f"{reader.name} starts like a recording that this home has used, "
                f"so its first {recording.cursor:,} rows are passed over"
            )
        kinds = {(rows.values.shape[1:], rows.timed) for rows in (first, buffer.rows)}
        if not is_new or len(kinds) > 1:  # what waits would come twice, or cannot be joined
            buffer = self.buffer = RowBuffer(self._indexed)
        self.width = recording.width
        self.measurement = Measurement(self._plan, self._role, self.width)
        self._read_out_test = ReadOutTest(recording, spent, self._plan, head)
        if spent.to_skip > recording.cursor or self._from_end:
            spent.synced_in = ""
        skipping = spent.to_skip > 0
        recording.cursor, spent.to_skip = max(recording.cursor, spent.to_skip), 0
        recording.outliers_counted = max(recording.outliers_counted, recording.rows)
        spent.remember(recording)
        buffer.begin(recording)
        # The last spent values are read again, since the predictors need them and none is stored.
        spent_values = max(1, recording.rows * self.width)
        position = recording.position * max(0, spent_values - HISTORY * 9 // 8) // spent_values
        layout = recording.layout
        worth_resuming = position or layout not in (None, reader.layout)
        if not (worth_resuming and reader.resume(position, layout)):
            self._accept(first)
        recording.layout, spent.layout = reader.layout, reader.layout or spent.layout
        if skipping:
            self.store()

    def _end_skipping(self) -> None:
        """--from-end has been applied once the rows that the file had are passed over."""
        reader, spent = self.reader, self.spent
        if self._from_end and not (reader.backlog or (reader.waiting and not reader.live)):
            spent.applied["from_end"] = flags_of(self._settings.read_options())
            spent.to_skip = max(spent.to_skip, sum(map(len, self._first)))
            self.store()
            log.info(f"--from-end: passed over {self.buffer.row + spent.to_skip:,} rows")

    def _count_damage(self) -> None:
        """Add the dropped rows to the totals, but not those that a restart meets again."""
        buffer, causes = self.buffer, []
        file = buffer.files[-1] if buffer.files else None
        recording = file.recording if file and self._read_out_test else Recording()
        for position, cause in self.reader.take_damaged():
            if position >= max(recording.damage_counted, recording.position):
                recording.damage_counted = position + 1
                causes.append(cause)
        for number in buffer.take_outliers():
            assert file
            if number < file.start or number - file.origin >= file.recording.outliers_counted:
                file.recording.outliers_counted = max(0, number - file.origin + 1)
                causes.append("a row's index is far from those of its neighbours")
        if not causes:
            return
        with updating_totals(self._database) as totals:
            totals.rows_skipped += len(causes)
            self.store()
        if (now := asyncio.get_running_loop().time()) >= self._next_warning:
            self._next_warning = now + _LOG_PAUSE
            log.warning(
                f"{self.reader.name}: dropped {len(causes):,} damaged row{'s' * (len(causes) > 1)} "
                f"({causes[-1]}). `dyadkey status` counts them all"
            )
