"""What every stream of bytes can do, and the stream of a pipe. Reading never waits."""

import fcntl
import os
import select
import time
from collections.abc import Iterable
from contextlib import suppress
from enum import Enum, auto
from io import FileIO
from pathlib import Path

CHUNK = 2**17
_PIPE_BYTES = 2**20  # lets a fast writer run ahead between two reads
_MOST_SPOOLED = 2**28  # bytes


class StreamEvent(Enum):
    END = auto()
    ROTATED = auto()
    """The writer has finished this file, and goes on in another."""
    BREAK = auto()
    """The bytes were cut off, perhaps in mid-line. What comes next does not continue them."""
    MID_LINE = auto()
    """What comes next may be the end of a line."""


class ByteStream:
    live = False
    """Whether the stream cannot be read twice, and may come back after a break."""
    waiting: str | None = None

    def read(self) -> bytes | StreamEvent:
        """Return the next bytes, which are empty if nothing is there yet, or an event."""
        raise NotImplementedError

    def wait(self) -> None:
        time.sleep(0.02)

    def close(self) -> None:
        raise NotImplementedError


class Pipe(ByteStream):
    """A pipe. If it is given a path, it waits for the next writer of that named pipe."""

    def __init__(self, file: FileIO, path: Path | None) -> None:
        self.live = path is not None
        self._path = path
        self._written = False
        self._file, self._poll = file, _watch(file)

    def read(self) -> bytes | StreamEvent:
        # Polling first leaves standard input blocking for whoever shares it, and tells a FIFO
        # whose writer has yet to come from one whose writer has left.
        chunk = self._file.read(CHUNK) if self._poll.poll(0) else None
        if chunk:
            self._written = True
            return chunk
        if self._path is None:
            return b"" if chunk is None else StreamEvent.END
        if chunk is not None and self._written:
            self._written = False
            return StreamEvent.BREAK
        with suppress(FileNotFoundError):
            if not (self._written or names_file(self._path, self._file)):  # a writer made it anew
                self._file, old = open_at_once(self._path), self._file
                self._poll = _watch(self._file)
                old.close()
        return b""

    def wait(self) -> None:
        self._poll.poll()

    def close(self) -> None:
        self._file.close()


class Spool:
    """A spool keeps in memory what a pipe or a port gave, so that it can be read again."""

    def __init__(self) -> None:
        self.chunks: list[bytes | StreamEvent] = []
        self._size = 0

    def add(self, chunk: bytes | StreamEvent) -> None:
        if chunk and self._size < _MOST_SPOOLED:
            self.chunks.append(chunk)
            self._size += len(chunk) if isinstance(chunk, bytes) else 0


class SpooledStream(ByteStream):
    """This gives the chunks of a spool, and then ends."""

    def __init__(self, chunks: Iterable[bytes | StreamEvent]) -> None:
        self._chunks = iter(chunks)

    def read(self) -> bytes | StreamEvent:
        return next(self._chunks, StreamEvent.END)

    def close(self) -> None:
        pass


def _watch(pipe: FileIO) -> "select.poll":
    with suppress(AttributeError, OSError):  # only pipes on Linux have a size
        fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    poll = select.poll()
    poll.register(pipe, select.POLLIN)
    return poll


def open_at_once(path: Path) -> FileIO:
    """Open a path for reading, without waiting for a pipe's writer or a port's carrier."""

    def opener(name: str, flags: int) -> int:
        return os.open(name, flags | os.O_NONBLOCK | os.O_NOCTTY)

    return FileIO(path, opener=opener)


def names_file(path: Path, file: FileIO) -> bool:
    """Return whether the path leads to this open file."""
    return os.path.samestat(path.stat(), os.fstat(file.fileno()))
