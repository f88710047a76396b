"""Rows of a table: one column of values, and perhaps one of indices."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.samples.fields import (
    MAX_LINE,
    Numbers,
    is_comment,
    parse_clean,
    parse_index,
    without_comment,
)
from dyadkey.samples.lines import MISSING_VALUE
from dyadkey.samples.types import Piece

_MAX_ROW_LINES = 32  # over which a quoted field may run
_SUMMARY = re.compile(r"(?im)^ *(total|sum|mean|average):? *$")
_WHOLE_NUMBERS = re.compile(r"(?: {0,20}+-?+[0-9]{1,15}+\n)++")
TOO_LONG = f"the row is over the limit of {MAX_LINE} characters: check --format and --column"


@dataclass(frozen=True)
class Columns:
    delimiter: str
    width: int
    value: int = 0
    index: int | None = None
    header: str | None = None
    """The line of names, which a logger writes again when it restarts."""


def split(line: str, delimiter: str) -> list[str]:
    """The fields of a row. If a quote is still open, the last of them ends in a line end."""
    if '"' not in line:
        return line.split() if delimiter == " " else line.split(delimiter)
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise InputError(TOO_LONG) from None


def _lines(block: str) -> list[str]:
    return block.split("\n")[:-1]


class Table:
    def __init__(self, columns: Columns, first_line: int) -> None:
        self._columns = columns
        self._line = first_line
        self._numbers = Numbers(decimal_comma=columns.delimiter == ";")
        self._open_row: list[str] = []

    def read(self, texts: Iterable[str]) -> Iterator[Piece]:
        rest = ""
        for text in texts:
            block, end, rest = (rest + text).rpartition("\n")
            if piece := self._whole_numbers(block + end) or self._all_at_once(_lines(block + end)):
                self._line += len(piece)
                yield piece
            else:
                yield from self._row_by_row(_lines(block + end))
            if len(rest) > MAX_LINE:
                raise InputError(f"line {self._line - len(self._open_row)}: {TOO_LONG}")
        if self._open_row:
            raise InputError(f"line {self._line - len(self._open_row)}: a quote is never closed")

    def _whole_numbers(self, block: str) -> Piece | None:
        """The fastest way, for one whole number a line."""
        alone = (self._columns.width, self._columns.index) == (1, None) and not self._open_row
        if not (alone and _WHOLE_NUMBERS.fullmatch(block)):
            return None
        values = np.fromstring(block, np.int64, sep="\n")
        return Piece(values, None, np.arange(self._line, self._line + len(values)))

    def _all_at_once(self, lines: list[str]) -> Piece | None:
        """The next fastest, for lines that are all plain and whole rows."""
        columns = self._columns
        if self._open_row or not lines:
            return None
        # With a quote as a field between the rows, a row of the wrong width shows as a shift.
        delimiter, step = columns.delimiter, columns.width + 1
        block = f'{delimiter}"{delimiter}'.join(lines)
        if block.count('"') >= len(lines) or "#" in block or "//" in block:
            return None
        if len(block) > MAX_LINE and max(map(len, lines)) > MAX_LINE:
            return None
        fields = block.split(None if delimiter == " " else delimiter)
        if len(fields) != step * len(lines) - 1 or set(fields[step - 1 :: step]) - {'"'}:
            return None
        if 0 not in (columns.value, columns.index) and _SUMMARY.search("\n".join(fields[::step])):
            return None
        values = parse_clean(fields[columns.value :: step])
        index = None
        if columns.index is not None:
            index = parse_clean(fields[columns.index :: step], np.int64)
        if values is None or (index is None and columns.index is not None):
            return None
        return Piece(values, index, np.arange(self._line, self._line + len(lines)))

    def _row_by_row(self, lines: list[str]) -> Iterator[Piece]:
        values, indices, numbers = [], [], []
        failure = None
        for line in lines:
            number = self._line - len(self._open_row)
            self._line += 1
            try:
                row = self._row(fields) if (fields := self._fields(line)) else None
            except InputError as error:
                failure = InputError(f"line {number}: {error}")
                break
            if row:
                values.append(row[0])
                indices.append(row[1])
                numbers.append(number)
        index = None if self._columns.index is None else np.array(indices, np.int64)
        yield Piece(np.array(values), index, np.array(numbers))
        if failure:
            raise failure

    def _fields(self, line: str) -> list[str]:
        """Empty for a line that is not a row, or not yet a whole one."""
        columns = self._columns
        row = "\n".join([*self._open_row, line])
        if len(row) > MAX_LINE:
            raise InputError(TOO_LONG)
        if not row.strip(" \t" + columns.delimiter) or is_comment(row) or row == columns.header:
            return []
        fields = split(without_comment(row) if columns.delimiter == " " else row, columns.delimiter)
        if fields and fields[-1].endswith("\n"):
            self._open_row.append(line)
            if len(self._open_row) > _MAX_ROW_LINES:
                raise InputError("a quote is never closed")
            return []
        self._open_row = []
        # A row of quoted nothings is blank too, but a lone "" is how CSV writes a missing value.
        return fields if len(fields) == 1 or "".join(fields).strip() else []

    def _row(self, fields: list[str]) -> tuple[float, int] | None:
        """The value and its index; None for a lost packet."""
        columns = self._columns
        extra = without_comment("".join(fields[columns.width :]))
        if re.search(r"[^\s&]", extra) or (columns.delimiter == " " and self._is_short(fields)):
            raise InputError(
                f"the row has {len(fields)} fields, not {columns.width}: mend the line"
            )
        if _SUMMARY.match(fields[0]):
            raise InputError("this row is a total or an average, not a sample: remove it")
        fields += [""] * (columns.width - len(fields))
        value = self._numbers.parse(without_comment(fields[columns.value]))
        if value is None and columns.index is None:
            raise InputError(f"{MISSING_VALUE}: mend the line, or align the sides with --index")
        if value is None:
            return None
        index = 0 if columns.index is None else parse_index(without_comment(fields[columns.index]))
        return value, index

    def _is_short(self, fields: list[str]) -> bool:
        """Between spaces a gap cannot be seen, unless all that is left is a leading index."""
        return len(fields) < self._columns.width and (len(fields), self._columns.index) != (1, 0)
