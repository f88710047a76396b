"""Runs the stages over a source up to its end or next break, and counts the rows."""

from collections.abc import Iterator

from dyadkey.protocol.errors import InputError
from dyadkey.samples.errors import SampleError, located
from dyadkey.samples.pipeline import parse
from dyadkey.samples.reading import MAX_VALUES, Reading, Restarted
from dyadkey.samples.sources.checkpoints import Checkpoints
from dyadkey.samples.sources.opening import Source
from dyadkey.samples.sources.streams import File
from dyadkey.samples.symbols import Symbols
from dyadkey.samples.types import NOTHING, Piece

_MAX_EMPTY_PIECES = 16  # in a row, so that endless comments cannot hold up the caller


class RowQueue:
    """Hands out the pieces of the last stage in the sizes asked for."""

    def __init__(self, source: Source, reading: Reading, symbols: Symbols | None = None) -> None:
        self.reading = reading
        self.checkpoints = Checkpoints(source, reading)
        self._source = source
        self._pieces: Iterator[Piece] = parse(self.checkpoints.chunks(), reading)
        if symbols:
            self._pieces = symbols.check(self._pieces, reading)
        self._rest = NOTHING
        self._failure: SampleError | None = None
        self._wanted_from = 0
        self._caught_up = False
        self.first: Piece | None = None
        self.finished = False
        self.unread = b""
        """What was taken from the source, but belongs to the next reader."""

    @property
    def position(self) -> int:
        return max(self.checkpoints.rows - len(self._rest), self._wanted_from)

    @property
    def replaced(self) -> bool:
        return self.finished and self.reading.origin.broken

    @property
    def backlog(self) -> bool:
        file = self._source.stream
        return isinstance(file, File) and not (self._caught_up or self.finished)

    def continue_from(self, before: "RowQueue") -> None:
        self.first, self.checkpoints.rows = before.first, before.position
        self.reading.format = before.reading.format

    def pass_over(self, row: int) -> None:
        self._rest, self._wanted_from = self._rest[row - self.position :], row

    def take(self, limit: int) -> list[Piece]:
        taken: list[Piece] = []
        empty, self._source.dry = 0, False  # only a fresh look shows that nothing is there
        while limit > 0 and not self.finished and empty < _MAX_EMPTY_PIECES:
            if piece := self._rest or self._next():
                if piece.values.ndim == 2 and not taken:  # wide rows must fit in memory too
                    limit = min(limit, max(1, MAX_VALUES // 4 // piece.values.shape[1]))
                fits = len(piece) <= limit
                taken.append(piece if fits else piece[:limit])
                self._rest = NOTHING if fits else piece[limit:]
                limit -= len(piece)
                empty = 0
            elif self._failure and not taken:
                raise self._failure
            elif self._failure or self._source.dry:
                break
            else:
                empty += 1
        return taken

    def _next(self) -> Piece:
        if self._failure:
            return NOTHING
        file, origin = self._source.stream, self.reading.origin
        start = file.offset if isinstance(file, File) else 0
        try:
            piece = self._alike(next(self._pieces))
        except StopIteration:
            self.finished = True
        except Restarted as restart:
            self.finished = origin.broken = True
            self.unread = restart.unread
        except InputError as error:
            self.finished = origin.broken  # a file that is cut off may end anyhow
            self._failure = None if origin.broken else located(error, self._source.name, False)
        else:
            if isinstance(file, File):  # a chunk is only read once the one before it is used up
                moved_on = file.offset > start >= file.first_size
                self._caught_up |= moved_on or (self._source.dry and not piece)
            unwanted = self._wanted_from - self.checkpoints.rows
            self.checkpoints.rows += len(piece)
            return piece[unwanted:] if unwanted > 0 else piece
        return NOTHING

    def _alike(self, piece: Piece) -> Piece:
        """A live source that comes back must not have changed its rows."""
        if piece and not self.first:
            self.first = piece
        elif piece and self.first:
            kinds = [(each.values.shape[1:], each.timed) for each in (piece, self.first)]
            if kinds[0] != kinds[1]:
                raise InputError(
                    "the source came back with another kind of row: restart the service"
                )
        return piece
