"""Appends to the log, and carries its chain on through restarts and rotation."""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from eavesdropper.log import entry
from eavesdropper.log.files import next_rotated_file, rotated_files
from protocol.errors import DyadkeyError, InputError

ROTATE_BYTES = 2**30


class LogWriteError(DyadkeyError):
    """An entry could not be stored. The log still ends with a whole line."""


class LogWriter:
    """Use `open_log`, which holds the lock."""

    def __init__(self, path: Path, rotate_bytes: int, announce: Callable[[str], None]) -> None:
        self._path = path
        self._rotate_bytes = rotate_bytes
        self._announce = announce
        last, self._size = _last_entry(path) if path.exists() else (None, 0)
        if last is None and (older := rotated_files(path)):
            last, _ = _last_entry(older[-1])
        self.entries = last.n + 1 if last else 0
        self.head = last.hash if last else entry.GENESIS
        self.resumed = last is not None
        self._file = path.open("ab", buffering=0)
        self.torn_bytes = path.stat().st_size - self._size
        self._file.truncate(self._size)
        _sync_folder(path)

    def publish(self, message: entry.Publish) -> None:
        self._append("publish", message.fields())

    def mark(self, kind: entry.Kind, note: str) -> None:
        self._append(kind, {"note": note})
        self.sync()

    def sync(self) -> None:
        """After this, what was appended survives a power cut too."""
        with self._writing():
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()
        self._announce(f"head {self.head}")

    def _append(self, kind: entry.Kind, fields: dict[str, object]) -> None:
        with self._writing():
            if self._size >= self._rotate_bytes:
                self._rotate()
            if self.entries and not self._size:
                self._write("rotation", {})
            self._write(kind, fields)

    def _write(self, kind: entry.Kind, fields: dict[str, object]) -> None:
        line, digest = entry.seal(self.entries, self.head, kind, fields)
        try:
            rest = memoryview(line)
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError:
            self._file.truncate(self._size)
            raise
        self._size += len(line)
        self.entries += 1
        self.head = digest

    def _rotate(self) -> None:
        self.sync()
        older = self._path.rename(next_rotated_file(self._path))
        full, self._file = self._file, self._path.open("ab", buffering=0)
        self._size = 0
        full.close()
        _sync_folder(self._path)
        self._announce(f"head {self.head} ends {older.name}")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise LogWriteError(f"{self._path}: cannot write the log: {error.strerror}") from None


@contextmanager
def open_log(
    path: Path,
    writer: str,
    rotate_bytes: int = ROTATE_BYTES,
    announce: Callable[[str], None] = lambda _: None,
) -> Iterator[LogWriter]:
    """Open or continue a log. `announce` is told the head hash at rotation and at the end."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: the log must be a regular file")
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    # The lock has a file of its own because rotation renames the log.
    with path.with_name(f".{path.name}.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{path}: another broker or recorder is writing this log") from None
        log = LogWriter(path, rotate_bytes, announce)
        try:
            torn = f"; dropped a torn line of {log.torn_bytes} bytes" if log.torn_bytes else ""
            log.mark("start", writer + torn)
            yield log
        finally:
            with suppress(LogWriteError):
                log.mark("stop", writer)
            log.close()


def _last_entry(path: Path) -> tuple[entry.Entry | None, int]:
    """The last whole line's entry, and where that line ends."""
    size, window = path.stat().st_size, 2**16
    with path.open("rb") as file:
        while True:
            file.seek(max(0, size - window))
            *whole, fragment = file.read(window).rsplit(b"\n", 2)
            if len(whole) == 2 or window >= min(size, 2 * entry.MAX_LINE):
                break
            window *= 4
    with suppress(entry.BadLineError):
        if entry.could_be_torn(fragment) and all(map(entry.is_intact, whole[-1:])):
            return entry.parse(whole[-1]) if whole else None, size - len(fragment)
    raise InputError(
        f"{path}: does not end with an intact log entry. "
        "It is damaged, or not a log: move it away, or name another file"
    )


def _sync_folder(path: Path) -> None:
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
