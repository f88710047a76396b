"""Text whose lines may be of any length: runs of values, and strings of bits."""

import re
from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.types import Array
from dyadkey.samples.fields import MAX_LINE, Numbers, parse_clean, shown, without_comment
from dyadkey.samples.types import NOTHING, Piece


class LineParser(Protocol):
    def whole(self, line: str) -> Array:
        """The values of a line that has ended."""

    def start(self, line: str) -> tuple[Array, str]:
        """The values that are certain in an unfinished line, and text to stand in for that line."""


def read_lines(texts: Iterable[str], parser: LineParser, number: int = 1) -> Iterator[Piece]:
    """`number` is that of the first line."""
    rest = ""
    for text in texts:
        *lines, rest = (rest + text).split("\n")
        parts: list[Array] = []
        try:
            for line in lines:
                parts.append(parser.whole(line) if line else NOTHING.values)
            values, rest = parser.start(rest)
            if len(rest) > MAX_LINE:
                raise InputError(f"over {MAX_LINE} characters without a separator: check --format")
        except InputError as error:
            yield _numbered(parts, number)
            raise InputError(f"line {number + len(parts)}: {error}") from None
        yield _numbered([*parts, values], number)
        number += len(lines)


def _numbered(parts: list[Array], first: int) -> Piece:
    if not parts:
        return NOTHING
    lines = np.repeat(np.arange(first, first + len(parts)), list(map(len, parts)))
    return Piece(np.concatenate(parts), None, lines)


MISSING_VALUE = "a value is missing, and skipping it would put the two sides out of step"
_STAND_IN = "\r"  # for the values of a line that were already given; decoded text has no CR


class Runs:
    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self._padding = ' \t&"' + delimiter  # what may follow the last value of a line
        self._numbers = Numbers(decimal_comma=delimiter == ";")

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
        if value is None:
            raise InputError(f"{MISSING_VALUE}: mend the line")
        return value


class BitStrings:
    def whole(self, line: str) -> Array:
        digits = "".join(without_comment(line).split())
        if stray := re.search("[^01]", digits):
            raise InputError(f"{shown(stray[0])} is among 0s and 1s: mend it, or check --format")
        return np.frombuffer(digits.encode(), np.uint8) & 1

    def start(self, line: str) -> tuple[Array, str]:
        cut = len(line) - len(line.lstrip("01 \t"))
        rest = line[cut : cut + 64]
        return self.whole(line[:cut]) if cut else NOTHING.values, rest


def _unbracket(line: str) -> str:
    """A printed list is a run too."""
    return line.replace("[", " ").replace("]", " ")
