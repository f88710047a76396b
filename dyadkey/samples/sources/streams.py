"""The bytes of a file, a growing file or a pipe, without ever waiting for them."""

import fcntl
import os
import select
import time
from contextlib import suppress
from enum import Enum, auto
from io import FileIO
from pathlib import Path

CHUNK = 2**17
_PIPE_BYTES = 2**20  # lets a fast writer run ahead between two reads
_REMEMBERED = 256  # last bytes read, to notice a file that was emptied and has grown again


class Event(Enum):
    END = auto()
    BREAK = auto()
    """What comes next does not continue what came before."""
    MID_LINE = auto()
    """What comes next may be the end of a line."""


class Stream:
    live = False
    """Whether it goes on after a break, where a file must be opened again."""
    waiting: str | None = None

    def read(self) -> bytes | Event:
        """Empty if nothing is there yet."""
        raise NotImplementedError

    def wait(self) -> None:
        time.sleep(0.02)

    def close(self) -> None:
        raise NotImplementedError


class File(Stream):
    def __init__(self, file: FileIO, path: Path | None, follow: bool) -> None:
        self._file = file
        self._path = path
        self._follow = follow
        self._last = b""
        self.offset = file.tell()
        self.first_size = self.status().st_size
        self.stop: int | None = None
        """No chunk runs past this offset."""

    def read(self) -> bytes | Event:
        rotated = self._follow and self._rotated()  # first, so that the last write is seen
        size = CHUNK if self.stop is None else min(CHUNK, self.stop - self.offset)
        chunk = self.peek(self.offset, size)
        if not self._follow:
            self.offset += len(chunk)
            return chunk or Event.END
        rewritten = self.peek(self.offset - len(self._last), len(self._last)) != self._last
        if rewritten or (rotated and not chunk):
            return Event.BREAK
        self._last = (self._last + chunk[-_REMEMBERED:])[-_REMEMBERED:]
        self.offset += len(chunk)
        return chunk

    def peek(self, offset: int, size: int) -> bytes:
        return os.pread(self._file.fileno(), size, offset)

    def seek(self, offset: int) -> None:
        start = max(0, offset - _REMEMBERED)
        self.offset, self._last = offset, self.peek(start, offset - start)

    def status(self) -> os.stat_result:
        return os.fstat(self._file.fileno())

    def close(self) -> None:
        self._file.close()

    def _rotated(self) -> bool:
        return self._path is not None and _is_another(self._path, self._file)


class Pipe(Stream):
    """With a path, it waits for the next writer of that named pipe."""

    def __init__(self, file: FileIO, path: Path | None) -> None:
        self.live = path is not None
        self._path = path
        self._written = False
        self._file, self._poll = file, _watch(file)

    def read(self) -> bytes | Event:
        # Polling first leaves standard input blocking for whoever shares it, and tells a FIFO
        # whose writer has yet to come from one whose writer has left.
        chunk = self._file.read(CHUNK) if self._poll.poll(0) else None
        if chunk:
            self._written = True
            return chunk
        if self._path is None:
            return b"" if chunk is None else Event.END
        if chunk is not None and self._written:
            self._written = False
            return Event.BREAK
        if not self._written and _is_another(self._path, self._file):  # a writer made it anew
            self._file, old = open_at_once(self._path), self._file
            self._poll = _watch(self._file)
            old.close()
        return b""

    def wait(self) -> None:
        self._poll.poll()

    def close(self) -> None:
        self._file.close()


def _watch(pipe: FileIO) -> "select.poll":
    with suppress(AttributeError, OSError):  # only pipes on Linux have a size
        fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    poll = select.poll()
    poll.register(pipe, select.POLLIN)
    return poll


def open_at_once(path: Path) -> FileIO:
    def opener(name: str, flags: int) -> int:
        return os.open(name, flags | os.O_NONBLOCK | os.O_NOCTTY)

    return FileIO(path, opener=opener)


def _is_another(path: Path, file: FileIO) -> bool:
    try:
        return not os.path.samestat(path.stat(), os.fstat(file.fileno()))
    except FileNotFoundError:
        return False  # moved away, with no successor yet
