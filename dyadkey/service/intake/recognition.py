"""Telling a recording that was seen before from a new one, and from a second read-out.

All of it goes by what is in the file, never by its name or by the plan's symbols. Taking a new
recording for a known one only costs rows, so that is the choice wherever there is doubt.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dyadkey.protocol.health.resemblance import SKETCH_VALUES, Sketch, resembles
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.types import Array
from dyadkey.samples.errors import SampleError
from dyadkey.samples.reader import SampleReader
from dyadkey.service.pool.recordings import Recording, Spent, head_of, rows_of_width

FIRST_PART = 2**19  # values of a recording that are searched for every sketch
MAX_SHIFT = 4096  # values, for a sketch after the first part

OTHER_FLAGS = (
    "this home has used this file with other flags or another --format, so it cannot tell which "
    "rows are spent. Read it as before, or give --from-end on both sides"
)


class RefusedError(SampleError):
    """These samples may have been used before."""

    def __init__(self, name: str, cause: str) -> None:
        super().__init__(f"{name}: {cause}", cause)


def find_records(
    spent: Spent, reader: SampleReader, values: Array, flags: dict[str, Any], rotated: bool
) -> list[Recording]:
    """Return the records that may be of the source that starts with these values, the best last.

    A log that has just been rotated is no re-saved copy, however its first values look.
    """
    head = head_of(values)
    possible = [
        each
        for each in spent.recordings
        if not any(sketch.contradicts(values) for sketch in comparable_sketches(each, head, flags))
    ]
    by_bytes = [each for each in possible if each.opening and reader.starts_with(each.opening)]
    by_values = [each for each in possible if each.head == head]
    if rotated or by_bytes:
        by_values = [each for each in by_values if each.opening is None]
    return by_values + by_bytes


def comparable_sketches(recording: Recording, head: str, flags: dict[str, Any]) -> list[Sketch]:
    """Return the sketches that the recording must show again if it is read with these flags."""
    same = _gives_same_rows(recording, head, flags) and not recording.renumbered
    return recording.sketches if same else []


def _gives_same_rows(recording: Recording, head: str, flags: dict[str, Any]) -> bool:
    same_start = recording.head == head and recording.flags.get("where") == flags.get("where")
    return same_start or recording.flags == flags


def reopen(
    records: list[Recording], reader: SampleReader, head: str, flags: dict[str, Any], width: int
) -> bool:
    """Make the last record that of today's reading. Returns whether it knows what is spent."""
    *twins, recording = records
    same_rows = _gives_same_rows(recording, head, flags)
    same_bytes = recording.opening is not None and reader.starts_with(recording.opening)
    certain = True
    if not same_bytes or recording.unit != reader.unit:  # only the count of rows is left to go by
        countable = same_rows and not (recording.renumbered and recording.opening)
        certain = countable or not recording.cursor
        recording.position = recording.rows = recording.damage_counted = 0
        recording.opening, recording.unit, recording.layout = reader.opening, reader.unit, None
    elif recording.cursor > recording.rows:
        certain = same_rows
    if not same_rows:
        recording.renumbered = True
    recording.flags = flags
    recording.rows = rows_of_width(recording.rows, recording, width)
    recording.cursor, recording.width = rows_of_width(recording.cursor, recording, width), width
    for twin in twins:
        recording.spend_as_far_as(twin, same_bytes and twin.opening is not None)
    return certain


def sketched_rows(recording: Recording, stop: int) -> list[tuple[int, int]]:
    """Return the ranges of rows that leave a sketch, as far as they start before row `stop`."""
    width = recording.width
    length = SKETCH_VALUES + _lag(width)
    offsets = _sketch_offsets(recording, stop * width)
    return [(offset // width, -(-(offset + length) // width)) for offset in offsets]


def _sketch_offsets(recording: Recording, stop: int) -> list[int]:
    """Return 2^12, 2^15, 2^18 and so on, in values, and 0 if the recording has a head."""
    offsets = [0] if recording.head else []
    offsets += [2**power for power in range(12, 63, 3)]
    return [offset for offset in offsets if offset < stop]


def _lag(width: int) -> int:
    return width if width > 1 else 0


class ReadOutTest:
    """Sketches one recording, and searches it for the sketches of others.

    It must see the recording's rows in the order of the file.
    """

    def __init__(self, recording: Recording, spent: Spent, plan: Plan, head: str) -> None:
        self._recording, self._plan = recording, plan
        self._recent: Array = np.empty(0, np.uint8)
        self.unspent_from = recording.cursor * recording.width
        """The values before this offset may have given keys, and so must leave no sketch."""
        # A sketch of unspent rows is taken again, as other flags may have moved them.
        recording.sketches = [s for s in recording.sketches if s.stop <= self.unspent_from]
        # An equal start, with other values after it, is a file header.
        self._others = [
            sketch
            for other in spent.recordings
            if other is not recording
            for sketch in other.sketches
            if sketch.offset or other.head != head
        ]

    def finds_a_copy(self, values: Array, rows: int) -> bool:
        """Keep the sketches that these values hold. They bring the recording to so many `rows`."""
        recording = self._recording
        values, stop, lag = values.ravel(), rows * recording.width, _lag(recording.width)
        length = SKETCH_VALUES + lag
        before, self._recent = self._recent, np.append(self._recent, values[-length:])[-length:]

        def between(start: int, end: int) -> Array:
            """Return the values that are at hand between two offsets."""
            start, end = (max(0, at - stop + len(values) + len(before)) for at in (start, end))
            rest = values[max(0, start - len(before)) : max(0, end - len(before))]
            return np.append(before[start:end], rest) if start < len(before) else rest

        sketches = recording.sketches
        for offset in _sketch_offsets(recording, stop - length + 1):
            due = offset >= max(self.unspent_from, sketches[-1].stop if sketches else 0)
            if due and len(part := between(offset, offset + length)) == length:
                sketches.append(Sketch.of(part, offset, lag))
        return any(
            resembles(group, between(max(start, self.unspent_from), end), self._plan.share_bits)
            for group, start, end in self._searches(stop - len(values))
        )

    def _searches(self, offset: int) -> Iterator[tuple[list[Sketch], int, int]]:
        """Yield sketches, and between which offsets to look for them, for a read at this offset."""
        unspent, plan = self.unspent_from, self._plan
        yield self._others, unspent, unspent + FIRST_PART
        for sketch in self._others:
            if sketch.stop + MAX_SHIFT > max(offset, unspent + FIRST_PART):
                yield [sketch], sketch.offset - MAX_SHIFT, sketch.stop + MAX_SHIFT
        # A second read-out may have been appended, after rows that were too few for a stretch.
        origin = max(offset, unspent) if plan.static else unspent
        for own in self._recording.sketches:
            if own.stop <= origin:
                start = max(own.stop, origin + own.offset - MAX_SHIFT)
                yield [own], start, origin + own.stop + MAX_SHIFT + plan.min_batch
