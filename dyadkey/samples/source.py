"""The bytes of a file, a growing file or a pipe, without ever waiting for them."""

import fcntl
import os
import select
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from dyadkey.protocol.errors import InputError
from dyadkey.samples.decoding import name_of, unreadable

CHUNK = 2**17
_PIPE_BYTES = 2**20  # lets a fast writer run ahead between two reads
_REMEMBERED = 256  # last bytes read, to notice a file that was emptied and has grown again


class Source:
    def __init__(self, path: Path, follow: bool) -> None:
        self.path = None if str(path) == "-" else path
        self.name = name_of(path) if self.path else "standard input"
        self.dry = False
        """Whether the last chunk was empty because nothing is there yet."""
        self.replaced = False
        try:
            self._file = open(self.path or os.dup(0), "rb", 0, opener=_open_at_once)  # noqa: SIM115
        except (OSError, ValueError) as error:
            raise unreadable(self.path or Path(self.name), error) from None
        self._regular = stat.S_ISREG(self._status().st_mode)
        self._follow = follow
        self._poll = select.poll()
        self._poll.register(self._file, select.POLLIN)
        with suppress(AttributeError, OSError):  # only pipes on Linux have a size
            fcntl.fcntl(self._file, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def chunks(self) -> Iterator[bytes]:
        if not self._regular:
            chunks = self._pipe()
        else:
            chunks = self._growing() if self._follow else iter(lambda: self._file.read(CHUNK), b"")
        try:
            for chunk in chunks:
                self.dry = not chunk
                yield chunk
                self.dry = False
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from None

    @property
    def progress(self) -> float | None:
        if not self._regular or self._file.closed:
            return None
        size = self._status().st_size
        return min(self._file.tell() / size, 1.0) if size else 1.0

    def wait(self) -> None:
        """Block until a pipe has more, or is closed."""
        self._poll.poll()

    def close(self) -> None:
        self._file.close()

    def _pipe(self) -> Iterator[bytes]:
        # Polling first leaves standard input blocking for whoever shares it, and tells a FIFO
        # whose writer has yet to come from one whose writer has left.
        while True:
            chunk = self._file.read(CHUNK) if self._poll.poll(0) else None
            if chunk == b"":
                return
            yield chunk or b""

    def _growing(self) -> Iterator[bytes]:
        last = b""
        while True:
            rotated = self._rotated()  # asked first, so that the old file's last write is seen
            start = self._file.tell()
            chunk = self._file.read(CHUNK)
            rewritten = os.pread(self._file.fileno(), len(last), start - len(last)) != last
            if rewritten or (rotated and not chunk):
                self.replaced = True
                return
            last = (last + chunk[-_REMEMBERED:])[-_REMEMBERED:]
            yield chunk

    def _rotated(self) -> bool:
        try:
            return self.path is not None and not os.path.samestat(self.path.stat(), self._status())
        except FileNotFoundError:
            return False  # moved away, with no successor yet

    def _status(self) -> os.stat_result:
        return os.fstat(self._file.fileno())


def _open_at_once(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NONBLOCK | os.O_NOCTTY)
