"""What the stages that read one file share: the flags, and what they have found out so far."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from dyadkey.protocol.errors import InputError
from dyadkey.samples.errors import located
from dyadkey.samples.options import ReadOptions

MAX_VALUES = 2**25  # that are held in memory at once


@dataclass
class Origin:
    """What the source knows about its bytes."""

    name: str
    """The file's name, for its suffix."""
    path: Path | None = None
    """Of a regular file, for a library that must open it by itself."""
    endless: bool = False
    """More may come at any time, so nothing can wait for the end."""
    live: bool = False
    usually_text: bool = False
    torn: bool = False
    """The first line may lack its start."""
    broken: bool = False
    """The bytes stopped at a rotation or a lost connection, perhaps in mid-line."""


@dataclass
class Skips:
    count: int = 0
    last: str | None = None


class Restarted(Exception):
    """A live source began again without any break in its bytes."""

    def __init__(self, unread: bytes) -> None:
        self.unread = unread


@dataclass(repr=False)
class Reading:
    options: ReadOptions
    origin: Origin
    bits: bool = True
    """Whether binary data of no stated format is packed bits, or else bytes."""
    tolerant: bool = False
    """Whether a damaged row is dropped, which takes an index."""
    width: int | None = None
    """Of the rows that the plan was made for."""
    limit: int | None = None
    """The rows that are wanted, where a whole recording is read into memory."""
    survey: bool = False
    """Whether public columns are read as quantities, and not only as labels."""
    header: str | None = None
    skips: Skips = field(default_factory=Skips)

    format: str = ""
    head: bytes = b""
    columns: tuple[str, ...] = ()
    other_columns: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
    unit: str = "line"
    line: int = 1
    """The number of the next line, or of whatever the unit is."""

    seekable: bool = True
    """Whether the parser sees the file's own bytes, in their order."""
    cuts: Literal["lines", "bytes"] | None = None
    """Where the parser could go on after a jump: at any line, or at any round offset."""
    holding: set[str] = field(default_factory=set)
    """The stages that hold part of a row, or rows, back."""

    def hold(self, stage: str, held: bool) -> None:
        (self.holding.add if held else self.holding.discard)(stage)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def fault(self, number: int, error: InputError) -> InputError:
        return located(error, f"{self.unit} {number}")

    def damaged(self, number: int, error: InputError) -> None:
        """Counts the row as dropped where that is allowed, and else raises the error."""
        if not self.tolerant:
            raise self.fault(number, error) from None
        self.skip(number, error)

    def skip(self, number: int, error: InputError, count: int = 1) -> None:
        self.skips.count += count
        cause = located(error, "", public=False).public.partition(": ")[0]  # without the advice
        self.skips.last = f"{self.unit} {number}: {cause}"
