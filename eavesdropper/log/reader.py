"""Reads a log with its rotated files, a line at a time, and follows the chain."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import BinaryIO, NamedTuple

from agent.text_files import unreadable
from eavesdropper.log import entry
from eavesdropper.log.entry import Entry
from eavesdropper.log.files import rotated_files
from protocol.errors import DyadkeyError, InputError


class Place(NamedTuple):
    file: int
    line: int
    offset: int


class LogReader:
    """The log may grow and rotate meanwhile: its newest file is held open."""

    def __init__(self, path: Path) -> None:
        try:
            if path.exists() and not (path.is_file() or path.is_dir()):
                raise InputError(f"{path}: the log must be a regular file, as it is read twice")
            self._newest = path.open("rb")
        except OSError as error:
            raise unreadable(path, error) from None
        self._opened = os.fstat(self._newest.fileno())
        self.files: list[Path] = []
        for older in rotated_files(path.resolve()):
            if os.path.samestat(older.stat(), self._opened):
                break
            self.files.append(older)
        self.files.append(path)
        self.torn = False

    def close(self) -> None:
        self._newest.close()

    def describe(self, place: Place) -> str:
        where = f" of {self.files[place.file].name}" if len(self.files) > 1 else ""
        return f"line {place.line}{where}"

    def entries(self, broken: Callable[[str], None]) -> Iterator[tuple[Place, Entry]]:
        """Every line that can be read. `broken` is told of each break in the chain."""
        previous: Entry | None = None
        at_start = True
        for place, line in self._lines():
            try:
                current = entry.parse(line)
            except entry.BadLineError as error:
                if not line.endswith(b"\n") and self._is_end(place, line):
                    self.torn = True
                else:
                    broken(f"{self.describe(place)} {error}")
                previous, at_start = None, False
                continue
            if not entry.is_intact(line):
                broken(f"{self.describe(place)} was edited: its hash does not match its content")
            elif at_start and current.n and current.kind != "rotation":
                broken(f"{_lines_were(current.n)} removed from the start of the log")
            elif previous and (problem := _broken_link(previous, current)):
                broken(f"{problem} before {self.describe(place)}")
            previous, at_start = current, False
            yield place, current

    def entry_at(self, place: Place) -> Entry:
        with self._open(place.file) as file:
            file.seek(place.offset)
            try:
                return entry.parse(file.readline(entry.MAX_LINE))
            except entry.BadLineError:
                raise self.changed() from None

    def changed(self) -> DyadkeyError:
        return DyadkeyError(f"{self.files[-1]}: the log was rewritten during the audit")

    def _lines(self) -> Iterator[tuple[Place, bytes]]:
        for number in range(len(self.files)):
            with self._open(number) as file:
                offset, count = 0, 0
                while line := file.readline(entry.MAX_LINE):
                    count += 1
                    yield Place(number, count, offset), line
                    offset += len(line)
                    if file is self._newest and offset >= self._opened.st_size:
                        break  # or a busy writer could keep the audit from ending

    def _is_end(self, place: Place, line: bytes) -> bool:
        last = place.file == len(self.files) - 1 and len(line) < entry.MAX_LINE
        return last and entry.could_be_torn(line)

    def _open(self, number: int) -> AbstractContextManager[BinaryIO]:
        if number == len(self.files) - 1:
            return nullcontext(self._newest)
        return self.files[number].open("rb")


def _broken_link(previous: Entry, current: Entry) -> str | None:
    skipped = current.n - previous.n - 1
    if skipped > 0:
        return f"{_lines_were(skipped)} removed"
    if skipped < 0:
        return "lines were inserted, repeated or moved"
    return None if current.prev == previous.hash else "a line was replaced"


def _lines_were(count: int) -> str:
    return "a line was" if count == 1 else f"{count:,} lines were"
