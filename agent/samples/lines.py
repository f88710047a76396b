"""Reading text whose lines may be of any length, so that a line is taken a part at a time."""

from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from agent.samples.fields import MAX_LINE
from agent.samples.types import NOTHING, Piece
from protocol.errors import InputError
from protocol.types import Array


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
