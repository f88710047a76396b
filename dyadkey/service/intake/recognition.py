"""Telling a recording that was seen before from a new one, and from a second read-out.

All of it goes by the values in the file, never by its name or by the plan's symbols.
"""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from dyadkey.protocol.health.resemblance import REFERENCE_LENGTH, Reference, resembles
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.types import Array, Role
from dyadkey.samples.errors import SampleError
from dyadkey.samples.options import ReadOptions
from dyadkey.samples.order import Order
from dyadkey.samples.symbols import Symbols
from dyadkey.samples.types import Rows
from dyadkey.service.pool.recordings import Recording, Spent, head_of

FIRST_PART = 2**19  # values of a recording that are searched for every reference
MAX_SHIFT = 4096  # values, for a reference after the first part
_OTHER_READINGS = 4  # earlier sets of flags that a file is tried with

FirstRows = Callable[[ReadOptions, bool], Rows | None]
"""The start of the file as other flags read it, with or without taking binary data for bits."""


class RefusedError(SampleError):
    """These samples may have been used before."""

    def __init__(self, name: str, cause: str) -> None:
        super().__init__(f"{name}: {cause}", cause)


def reference_offsets(stop: int) -> Iterator[int]:
    """In values: 0, 2^12, 2^15, 2^18 and so on."""
    return (offset for offset in (0, *(2**power for power in range(12, 63, 3))) if offset < stop)


def reference_rows(width: int, stop: int) -> list[tuple[int, int]]:
    """The ranges of rows that never become key, as far as they start before row `stop`."""
    length = REFERENCE_LENGTH + _lag(width)
    return [(at // width, -(-(at + length) // width)) for at in reference_offsets(stop * width)]


def _lag(width: int) -> int:
    return width if width > 1 else 0


def flags_of(options: ReadOptions) -> dict[str, Any]:
    """Those that bear on the values, and are not at their defaults."""
    given = asdict(options) | {"where": sorted(options.where), "match": None, "public": None}
    return {name: value for name, value in given.items() if value}


class Recogniser:
    """Follows one recording, and must see its rows in the order of the file."""

    def __init__(
        self,
        name: str,
        first: Rows,
        spent: Spent,
        plan: Plan,
        role: Role,
        options: ReadOptions,
        first_rows: FirstRows | None,
    ) -> None:
        """Raises RefusedError. `first_rows` is None if all rows so far will be passed over."""
        self._name, self._spent, self._plan = name, spent, plan
        self._width = first.values[0].size
        self._lag = _lag(self._width)
        self._recent: Array = first.values.ravel()[:0]
        known = _known(spent, first)
        flags, symbols = flags_of(options), Symbols.of(plan, role)
        if first_rows:
            self._refuse_other_reading(known, flags, symbols.fit_bits, first_rows)
        self.recording = recording = known or self._new_recording(first)
        self._adopt(first, flags, symbols)
        self._resumed_at = recording.cursor * self._width
        # An equal start, with other values after it, is a file header.
        self._others = [
            reference
            for other in spent.recordings
            if other is not recording
            for reference in other.references[
                len(other.references) > 1 and _has_head(other, first) :
            ]
        ]

    def see(self, values: Array, first_row: int) -> None:
        """Keep the references that these rows hold. Raises RefusedError."""
        values, stop = values.ravel(), (first_row + len(values)) * self._width
        length = REFERENCE_LENGTH + self._lag
        before, self._recent = self._recent, np.append(self._recent, values[-length:])[-length:]

        def part(start: int, end: int) -> Array:
            """The values that are at hand between two offsets."""
            start, end = (max(0, at - stop + len(values) + len(before)) for at in (start, end))
            rest = values[max(0, start - len(before)) : max(0, end - len(before))]
            return np.append(before[start:end], rest) if start < len(before) else rest

        references = self.recording.references
        for offset in reference_offsets(stop - length + 1):
            due = offset >= max(self._resumed_at, references[-1].stop if references else 0)
            if due and len(aside := part(offset, offset + length)) == length:
                references.append(Reference.of(aside, offset, self._lag))
        for group, start, end in self._searches(stop - len(values)):
            if resembles(group, part(max(start, self._resumed_at), end), self._plan.share_bits):
                raise RefusedError(
                    self._name,
                    "these samples resemble a recording that this home has already used. "
                    "Measuring the same state again would repeat its keys, so they are refused",
                )

    def spent_elsewhere(self, rows: int) -> None:
        """So many rows may have given keys in another home, and can be no references."""
        self._resumed_at = max(self._resumed_at, rows * self._width)

    def reference_rows(self, stop: int) -> list[tuple[int, int]]:
        """With those of references that were taken when the rows had another width."""
        width, kept = self._width, self.recording.references
        rows = {(each.offset // width, -(-each.stop // width)) for each in kept}
        return sorted(rows.union(reference_rows(width, stop)))

    def _searches(self, offset: int) -> Iterator[tuple[list[Reference], int, int]]:
        """References, and between which offsets to look for them, for a read at this offset."""
        resumed, plan = self._resumed_at, self._plan
        yield self._others, resumed, resumed + FIRST_PART
        for reference in self._others:
            if reference.stop + MAX_SHIFT > max(offset, resumed + FIRST_PART):
                yield [reference], reference.offset - MAX_SHIFT, reference.stop + MAX_SHIFT
        # A second read-out may have been appended, after rows that were too few for a batch.
        origin = max(offset, resumed) if plan.static else resumed
        for own in self.recording.references:
            if own.stop <= origin:
                start = max(own.stop, origin + own.offset - MAX_SHIFT)
                yield [own], start, origin + own.stop + MAX_SHIFT + plan.min_batch

    def _new_recording(self, first: Rows) -> Recording:
        spent = self._spent
        if spent.recordings and self._plan.static:
            raise RefusedError(
                self._name,
                "the plan says that the source is static, and this home has already used a "
                "recording of it. Another one would give the same keys again",
            )
        values = first.values.ravel()
        if spent.is_retired(values) and not any(_has_head(r, first) for r in spent.recordings):
            raise RefusedError(self._name, "this home has used this recording long ago")
        return Recording(head_of(values), width=self._width)

    def _refuse_other_reading(
        self, known: Recording | None, flags: dict[str, Any], bits: bool, first_rows: FirstRows
    ) -> None:
        """Under other flags, nothing tells which of the file's rows are spent."""
        recordings = self._spent.recordings
        later = recordings[recordings.index(known) + 1 :] if known else recordings
        readings: list[tuple[dict[str, Any], bool]] = []
        for recording in reversed(later):
            reading = flags if recording.flags is None else recording.flags, recording.bits
            if reading not in [*readings, (flags, bits)]:
                readings.append(reading)
        changed = known and (known.flags or flags).get("where") != flags.get("where")
        for old, old_bits in readings[:_OTHER_READINGS]:
            first = first_rows(
                ReadOptions(**old | {"where": tuple(old.get("where", ()))}), old_bits
            )
            changed = changed or (first and any(_is_start_of(r, first) for r in later))
        if changed:
            raise RefusedError(
                self._name,
                "this home has used this file with other flags or another --format, so it cannot "
                "tell which rows are spent. Read it as before, or give --from-end on both sides",
            )

    def _adopt(self, first: Rows, flags: dict[str, Any], symbols: Symbols) -> None:
        """Count what is spent in the rows of today's reading."""
        recording, alphabet = self.recording, None if symbols.edges else symbols.alphabet
        if recording.width != self._width:
            recording.cursor = -(-recording.cursor * recording.width // self._width)
        if (recording.flags, recording.width, recording.alphabet) != (flags, self._width, alphabet):
            recording.cursor += recording.skipped  # what was damaged may be a row now
            recording.checkpoint = None
        old = recording.old_cursor
        if old is not None and (first.index is None or old <= np.median(first.index[:9])):
            recording.cursor = max(recording.cursor, -(-old // self._width))
            recording.old_cursor = None
        recording.flags, recording.bits = flags, symbols.fit_bits
        recording.width, recording.alphabet = self._width, alphabet


def _known(spent: Spent, first: Rows) -> Recording | None:
    """After --replaces, version 1's record of a file may stand beside this home's own."""
    matches = [each for each in spent.recordings if _is_start_of(each, first)]
    for twin in matches[:-1]:
        known = matches[-1]
        if (twin.edges is None) != (known.edges is None):
            known.cursor = max(known.cursor, -(-twin.cursor * twin.width // known.width))
            known.old_cursor = twin.old_cursor if known.old_cursor is None else known.old_cursor
            spent.recordings.remove(twin)
    return matches[-1] if matches else None


def _as_stored(recording: Recording, first: Rows) -> Array:
    """Version 1 put indexed rows in order before it looked at them."""
    if recording.edges is not None and first.index is not None:
        first = Order().add(first, final=True)[0]
    return first.values.ravel()


def _has_head(recording: Recording, first: Rows) -> bool:
    return recording.has_head(_as_stored(recording, first))


def _is_start_of(recording: Recording, first: Rows) -> bool:
    values = _as_stored(recording, first)
    return recording.has_head(values) and not any(
        reference.contradicts(values) for reference in recording.references
    )
