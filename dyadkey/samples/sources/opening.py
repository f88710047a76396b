"""Opens whatever --samples names, and waits for it where it may yet come."""

import os
import re
import stat
from collections.abc import Iterator
from io import FileIO
from pathlib import Path

from dyadkey.protocol.errors import InputError, printable
from dyadkey.samples.decoding import name_of, why_unreadable
from dyadkey.samples.errors import SampleError
from dyadkey.samples.options import ReadOptions
from dyadkey.samples.reading import Origin
from dyadkey.samples.sources.live import DEFAULT_BAUD, SerialPort, Topic, topic_url
from dyadkey.samples.sources.streams import Event, File, Pipe, Stream, open_at_once


class Source:
    def __init__(
        self, location: str | Path, options: ReadOptions, follow: bool, stays: bool = False
    ) -> None:
        """If it `stays`, a named pipe or a serial port is waited for, as a followed file is."""
        self._follow, self._stays = follow, follow or stays
        self._indexed = options.index is not None
        self._unread = b""
        self._mid_line = False
        self._absent: str | None = None
        self.stream: Stream | None = None
        self.dry = False
        """Whether the last chunk was empty because nothing is there yet."""
        self._path, self._baud = _path_and_baud(str(location))
        if url := topic_url(location):
            self.name, self._path = printable(repr(url)), None
            self.stream = Topic(url, options.format in ("bits", "bytes") or bool(options.word))
        else:
            self.name = name_of(self._path) if self._path else "standard input"
        self.origin = Origin("")
        self.renew()

    def renew(self, unread: bytes = b"") -> None:
        """Starts on what comes after a break. `unread` comes first."""
        was_file = isinstance(self.stream, File)
        if self.stream and not self.stream.live:
            self.close()
        self._unread = unread
        # A log that is cut while a line is half written goes on with the other half.
        self.origin = Origin(
            self._path.name if self._path else "", torn=was_file and self._mid_line
        )
        self._mid_line = False
        self._connect()

    @property
    def waiting(self) -> str | None:
        return self.stream.waiting if self.stream else self._absent

    @property
    def progress(self) -> float | None:
        if not isinstance(file := self.stream, File):
            return None
        size = file.status().st_size
        return min(file.offset / size, 1.0) if size else 1.0

    def chunks(self) -> Iterator[bytes]:
        if self._unread:
            yield self._unread
        while (chunk := self._read()) not in (Event.END, Event.BREAK):
            if isinstance(chunk, Event):
                self.origin.torn = True
                continue
            self.dry = not chunk
            self._mid_line = chunk[-1:] not in b"\r\n" if chunk else self._mid_line
            yield chunk
            self.dry = False
        self.origin.broken = chunk is Event.BREAK

    def close(self) -> None:
        if self.stream:
            self.stream.close()
        self.stream = None

    def _read(self) -> bytes | Event:
        if self._absent:
            self._connect()
        try:
            return self.stream.read() if self.stream else b"" if self._absent else Event.END
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from None

    def _connect(self) -> None:
        path = self._path
        try:
            stream = self.stream = self.stream or self._open()
        except (OSError, ValueError) as error:
            cause = why_unreadable(error)
            is_device = path is not None and (self._baud or path.is_relative_to("/dev"))
            may_come = self._follow or (self._stays and is_device)
            if not may_come or isinstance(error, IsADirectoryError | ValueError):
                raise SampleError(f"{self.name}: {cause}", cause) from None
            missing = isinstance(error, FileNotFoundError)
            self._absent = "the file does not exist yet" if missing else f"the file {cause}"
            if missing and is_device:
                self._absent = "the serial port is unplugged"
            return
        self._absent = None
        origin, is_file = self.origin, isinstance(stream, File)
        origin.path = path if is_file else None
        origin.live = stream.live
        origin.endless = stream.live or (is_file and self._follow)
        origin.usually_text = isinstance(stream, SerialPort | Topic)

    def _open(self) -> Stream:
        path = self._path
        file = open_at_once(path) if path else FileIO(os.dup(0))
        mode = os.fstat(file.fileno()).st_mode
        if self._baud and not file.isatty():
            file.close()
            raise FileNotFoundError  # the name with its @ was meant, and is not there yet
        if stat.S_ISREG(mode):
            return File(file, path, self._follow)
        if path and file.isatty() and str(path) not in ("/dev/stdin", "/dev/tty"):
            with file:  # closing it first would drop DTR, which resets many boards once more
                return SerialPort(path, self._baud or DEFAULT_BAUD, self._stays, self._indexed)
        # /dev/fd/63 is a pipe too, but no other writer can ever open it.
        is_named = path is not None and stat.S_ISFIFO(mode) and path.resolve().exists()
        return Pipe(file, path if is_named and self._stays else None)


def _path_and_baud(location: str) -> tuple[Path | None, int | None]:
    """`/dev/ttyUSB0@9600`, unless a file has that very name."""
    found = re.fullmatch(r"(.+)@([1-9][0-9]{1,7})", location)
    if found and not os.path.lexists(location):
        return Path(found[1]), int(found[2])
    return None if location == "-" else Path(location), None
