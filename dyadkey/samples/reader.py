"""The two ways to read: values as they come, for a service, and a whole recording's raw values."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.samples.options import ReadOptions
from dyadkey.samples.pipeline import parse
from dyadkey.samples.source import Source
from dyadkey.samples.symbols import Symbols
from dyadkey.samples.types import NOTHING, Piece, Rows

_MAX_EMPTY_PIECES = 16  # in a row, so that endless comments cannot hold up the caller


class SampleReader:
    """Values from a file, or from standard input for the path `-`."""

    def __init__(
        self, location: str | Path, options: ReadOptions, symbols: Symbols, follow: bool
    ) -> None:
        path = Path(location)
        self._source = Source(path, follow)
        self.name = self._source.name
        values = parse(self._source.chunks(), path.name, options, symbols.fit_bits)
        self._queue = _Queue(symbols.check(values), self._source, options)
        self._dtype = symbols.dtype
        self.skipped = 0
        """Damaged rows that were dropped."""

    def read(self, limit: int) -> Rows:
        """Up to `limit` rows, as many as are there now. Raises InputError at a bad one."""
        return self._queue.join(self._queue.take(limit), self._dtype)

    @property
    def ended(self) -> bool:
        """Nothing more will come."""
        return self._queue.finished and not self._source.replaced

    @property
    def replaced(self) -> bool:
        """A followed file is used up, and was rotated or truncated: open a new reader."""
        return self._queue.finished and self._source.replaced

    @property
    def progress(self) -> float | None:
        """The fraction of the file that has been read; None for a pipe."""
        return self._source.progress

    def close(self) -> None:
        self._source.close()


def read_recording(path: Path, options: ReadOptions, limit: int = 2**24) -> Rows:
    """The first `limit` values as they are in the file: int64, or float64 if any has a fraction."""
    with closing(Source(path, follow=False)) as source:
        queue = _Queue(parse(source.chunks(), path.name, options, bits=True), source, options)
        pieces: list[Piece] = []
        while limit > 0 and not queue.finished:
            if source.dry:
                source.wait()
            taken = queue.take(limit)
            limit -= sum(map(len, taken))
            pieces += taken
    if not pieces:
        raise InputError(f"{source.name}: there are no samples in it")
    return queue.join(pieces, np.int64 if all(map(_is_whole, pieces)) else np.float64)


class _Queue:
    """Hands out the pieces of the last stage in the sizes asked for."""

    def __init__(self, pieces: Iterator[Piece], source: Source, options: ReadOptions) -> None:
        self._pieces = pieces
        self._source = source
        self._indexed = options.index is not None
        self._rest = NOTHING
        self._failure: InputError | None = None
        self.finished = False

    def take(self, limit: int) -> list[Piece]:
        taken = []
        empty = 0
        while limit > 0 and not self.finished and empty < _MAX_EMPTY_PIECES:
            piece = self._rest or self._next()
            if piece:
                taken.append(piece[:limit])
                self._rest = piece[limit:]
                limit -= len(piece)
                empty = 0
            elif self._source.dry:
                break
            else:
                empty += 1
        return taken

    def join(self, pieces: list[Piece], dtype: type[np.generic]) -> Rows:
        values = np.concatenate(
            [piece.values for piece in pieces or [NOTHING]], dtype=dtype, casting="unsafe"
        )
        if not self._indexed:
            return Rows(values)
        indices = [piece.index for piece in pieces if piece.index is not None]
        return Rows(values, np.concatenate([np.empty(0, np.int64), *indices]))

    def _next(self) -> Piece:
        if self._failure is None:
            try:
                return next(self._pieces)
            except StopIteration:
                self.finished = True
                return NOTHING
            except InputError as error:
                self._failure = InputError(f"{self._source.name}: {error}")
        raise self._failure


def _is_whole(piece: Piece) -> bool:
    values = piece.values
    if values.dtype.kind == "f" and (values != np.floor(values)).any():
        return False
    return int(values.min()) >= -(2**63) and int(values.max()) < 2**63
