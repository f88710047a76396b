"""Places in a file from which reading can go on, so that a restart need not read it all again.

A checkpoint is stored, so it must tell little about the spent samples. Its offset is a whole number
of MiB. In binary files that is all. In text, the number of rows up to there depends on how many
digits their values have: one count, of at most log2(rows) bits, about all of them together. To
notice an edit that moved the rows, text also gets an 8-bit checksum of the 128 KiB before the
offset. Every digit is blanked for it, so it too depends only on the widths of values.
"""

import zlib
from collections import deque
from collections.abc import Iterator
from string import hexdigits
from typing import NamedTuple

from dyadkey.samples.reading import Reading
from dyadkey.samples.sources.opening import Source
from dyadkey.samples.sources.streams import CHUNK, File

STRIDE = 2**20
_KEPT = 2**12
_HEAD = 128  # bytes; these samples are kept as references, and never become key
_NO_DIGITS = bytes.maketrans(hexdigits.encode(), b"0" * len(hexdigits))


class Checkpoint(NamedTuple):
    offset: int
    """In text, reading goes on after the first line end from here."""
    row: int
    line: int
    skipped: int
    stamp: int


class Checkpoints:
    """Stands between a source and its parser, and cuts the chunks where a checkpoint falls.

    When the parser asks for the chunk after such a cut, every row before it has come out. If no
    stage holds anything back, the parser may then be given any other line just as well.
    """

    def __init__(self, source: Source, reading: Reading) -> None:
        self._source = source
        self._reading = reading
        self._skipped_before = reading.skips.count
        self._passed: deque[Checkpoint] = deque(maxlen=_KEPT)
        self._target: Checkpoint | None = None
        self._mark = STRIDE
        self.rows = 0
        """That have come out of the parser. Whoever takes them counts them here."""

    def before(self, row: int) -> Checkpoint | None:
        return next((passed for passed in reversed(self._passed) if passed.row <= row), None)

    def jump_to(self, checkpoint: Checkpoint) -> bool:
        """At the next chance. False if the file is not the one that the checkpoint is of."""
        file = self._file()
        if not file or not 0 < checkpoint.offset <= file.status().st_size:
            return False
        if checkpoint.stamp != self._stamp(file, checkpoint.offset):
            return False
        self._target = checkpoint
        return True

    def chunks(self) -> Iterator[bytes]:
        for chunk in self._source.chunks():
            yield chunk
            if isinstance(file := self._source.stream, File):
                self._after_chunk(file)

    def _after_chunk(self, file: File) -> None:
        """Notes a checkpoint or jumps if this is the place, and says where the next chunk ends."""
        by_line = self._reading.cuts == "lines"
        if self._file() and not self._reading.holding:
            at_mark = file.offset >= self._mark and file.offset == self._cut(file, self._mark)
            if at_mark:
                self._passed.append(self._here(file))
            if at_mark or (by_line and file.peek(max(0, file.offset - 1), 1) == b"\n"):
                self._jump(file)
        while file.offset >= self._mark:
            if file.offset < (self._cut(file, self._mark) or self._mark + CHUNK):
                break
            self._mark += STRIDE
        if file.offset >= self._mark or (by_line and self._target):
            file.stop = _line_after(file, file.offset)
        else:
            file.stop = self._mark

    def _jump(self, file: File) -> None:
        target, self._target = self._target, None
        if target and (offset := self._cut(file, target.offset)) and offset > file.offset:
            file.seek(offset)
            self._mark = target.offset
            self.rows, self._reading.line = target.row, target.line
            self._reading.skips.count = self._skipped_before + target.skipped
            self._passed.append(target)

    def _here(self, file: File) -> Checkpoint:
        skipped = self._reading.skips.count - self._skipped_before
        stamp = self._stamp(file, self._mark)
        return Checkpoint(self._mark, self.rows, self._reading.line, skipped, stamp)

    def _file(self) -> File | None:
        file, reading = self._source.stream, self._reading
        return file if isinstance(file, File) and reading.seekable and reading.cuts else None

    def _cut(self, file: File, mark: int) -> int | None:
        return _line_after(file, mark) if self._reading.cuts == "lines" else mark

    def _stamp(self, file: File, offset: int) -> int:
        """Of the file and the flags, which decide what a row is."""
        reading = self._reading
        what = repr((file.status().st_ino, reading.options, reading.format, reading.width)).encode()
        if reading.cuts == "bytes":
            return zlib.crc32(what) << 8
        near = zlib.crc32(file.peek(max(0, offset - CHUNK), CHUNK).translate(_NO_DIGITS)) & 0xFF
        return zlib.crc32(what + file.peek(0, _HEAD)) << 8 | near


def _line_after(file: File, offset: int) -> int | None:
    end = file.peek(offset, CHUNK).find(b"\n")
    return None if end < 0 else offset + end + 1
