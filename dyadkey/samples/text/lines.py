"""Text as whole lines, and text whose lines may be of any length: runs, and strings of bits."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.types import Array
from dyadkey.samples.decoding import decode_stream, is_wide, plain
from dyadkey.samples.reading import Reading
from dyadkey.samples.text.cells import MISSING_VALUE
from dyadkey.samples.text.fields import MAX_LINE, Numbers, bad_field, parse_clean, without_comment
from dyadkey.samples.types import NOTHING, Piece

TOO_LONG = f"the row is over the limit of {MAX_LINE} characters: check --format and --column"
TORN = "the line is torn"
_COLOUR = re.compile(r"\x1b\[[0-9;]{0,32}[mK]")
_UNFINISHED_COLOUR = re.compile(r"\x1b(\[[0-9;]{0,32})?\Z")


def texts_of(chunks: Iterable[bytes], reading: Reading) -> Iterator[str]:
    """Plain text without colour codes. The end of the file ends a line, but a break does not."""
    reading.seekable &= not is_wide(reading.head)
    held = ""
    for piece in decode_stream(chunks):
        text, held = held + plain(piece), ""
        if "\x1b" in text:
            if unfinished := _UNFINISHED_COLOUR.search(text, max(0, len(text) - 34)):
                text, held = text[: unfinished.start()], unfinished[0]
            text = _COLOUR.sub("", text)
        if reading.tolerant and "\0" in text:  # a crash leaves runs of them, of any length
            text = re.sub("\0+", "\0", text)
        yield text
    if not reading.origin.broken:
        yield held + "\n"


class WholeLines:
    """Blocks of lines that have ended. Whoever takes a block adds its lines to `reading.line`."""

    def __init__(self, texts: Iterable[str], reading: Reading) -> None:
        self._texts = texts
        self._reading = reading
        self.rest = ""

    def __iter__(self) -> Iterator[str]:
        reading = self._reading
        for text in self._texts:
            block, end, self.rest = (self.rest + text).rpartition("\n")
            yield block + end
            if len(self.rest) > MAX_LINE:
                if not reading.tolerant:
                    raise reading.fault(reading.line, InputError(TOO_LONG))
                self.rest = "\0"  # so the line is dropped when it ends
        if self.rest.strip() and reading.tolerant:
            reading.skip(reading.line, InputError(TORN))


class LineParser(Protocol):
    def whole(self, line: str) -> Array:
        """The values of a line that has ended."""

    def start(self, line: str) -> tuple[Array, str]:
        """The values that are certain in an unfinished line, and text to stand in for that line."""


def read_lines(texts: Iterable[str], parser: LineParser, reading: Reading) -> Iterator[Piece]:
    rest = ""
    for text in texts:
        *lines, rest = (rest + text).split("\n")
        number = reading.line
        parts: list[Array] = []
        try:
            for line in lines:
                parts.append(parser.whole(line) if line else NOTHING.values)
            values, rest = parser.start(rest)
            if len(rest) > MAX_LINE:
                raise InputError(f"over {MAX_LINE} characters without a separator: check --format")
        except InputError as error:
            yield _numbered(parts, number)
            raise reading.fault(number + len(parts), error) from None
        reading.line += len(lines)
        yield _numbered([*parts, values], number)


def _numbered(parts: list[Array], first: int) -> Piece:
    if not parts:
        return NOTHING
    lines = np.repeat(np.arange(first, first + len(parts)), list(map(len, parts)))
    return Piece(np.concatenate(parts), None, lines)


_STAND_IN = "\r"  # for the values of a line that were already given; decoded text has no CR


class Runs:
    def __init__(self, delimiter: str, marker: str | None) -> None:
        """`marker` is the value of --missing."""
        self._delimiter = delimiter
        self._marker = marker
        self._padding = ' \t&"' + delimiter  # what may follow the last value of a line
        self._numbers = Numbers(delimiter == ";", marker)

    def whole(self, line: str) -> Array:
        line = _unbracket(without_comment(line)).rstrip(self._padding)
        given = line.startswith(_STAND_IN)
        line = line.replace(_STAND_IN, "0")
        fields = line.split() if self._delimiter == " " else line.split(self._delimiter)
        fields = fields[given:] if line else []
        values = parse_clean(fields)
        return np.array([self._value(field) for field in fields]) if values is None else values

    def start(self, line: str) -> tuple[Array, str]:
        code = without_comment(line)
        cut = code.rfind(self._delimiter) + 1
        if self._delimiter == " ":
            cut = max(cut, code.rfind("\t") + 1)
        front, rest = _unbracket(line[:cut]), line[cut : len(code) + 64]
        values = front.rstrip(self._padding)
        # The separators stay, because a value after two of them would show a gap.
        separators = re.sub(" +", " ", front[len(values) :])
        separators = separators if len(separators) <= 16 else separators[:15] + self._delimiter
        return self.whole(front), (_STAND_IN if values else "") + separators + rest

    def _value(self, field: str) -> float:
        value = self._numbers.parse(field)
        if math.isnan(value) and self._marker is None:
            raise InputError(f"{MISSING_VALUE}: mend the line, or give --missing")
        return value


class BitStrings:
    def whole(self, line: str) -> Array:
        digits = "".join(without_comment(line).split())
        if stray := re.search("[^01]", digits):
            raise bad_field(stray[0], "is among 0s and 1s: mend it, or check --format")
        return np.frombuffer(digits.encode(), np.uint8) & 1

    def start(self, line: str) -> tuple[Array, str]:
        cut = len(line) - len(line.lstrip("01 \t"))
        rest = line[cut : cut + 64]
        return self.whole(line[:cut]) if cut else NOTHING.values, rest


def _unbracket(line: str) -> str:
    """A printed list is a run too."""
    return line.replace("[", " ").replace("]", " ")
