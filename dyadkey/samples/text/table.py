"""Rows of a table: some columns of values, and perhaps others that say which row it is."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.samples.columns import Names, Selection, may_be_sample
from dyadkey.samples.reading import Reading, Restarted
from dyadkey.samples.text.cells import Cells, RowBuilder
from dyadkey.samples.text.fields import MAX_LINE, fold, is_comment, without_comment
from dyadkey.samples.text.lines import TOO_LONG, TORN, WholeLines
from dyadkey.samples.types import Piece

_MAX_ROW_LINES = 32  # over which a quoted field may run
_SUMMARY = re.compile(r"(?im)^ *(total|sum|mean|average):? *$")
_WHOLE_NUMBERS = re.compile(r"(?: {0,20}+-?+[0-9]{1,15}+\n)++")
_ARRAY = re.compile(r"""[\s"']*+\[([^\[\]]*+)\][\s"']*+""")


@dataclass(frozen=True)
class Columns:
    delimiter: str
    names: Names = field(default_factory=lambda: Names([""]))
    selection: Selection = field(default_factory=Selection)
    header: str | None = None
    """The line of names, which a logger writes again when it restarts."""
    tagged: bool = False
    """Whether a row starts with a tag and a colon, as in `3 : -68;-70`."""

    @property
    def width(self) -> int:
        return len(self.names)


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


def untagged(line: str, delimiter: str) -> str:
    """With a delimiter in place of the colon after a tag. A time of day is not a tag."""
    other = f"[^:{re.escape(delimiter)}]"
    colon = r" *+:(?: ++|(?=-)|(?<=\D:))"
    tag = re.match(rf" *+({other}{{1,80}}?){colon}(?=[-+\[\d.]{other}*+(?!:))", line)
    return tag[1] + delimiter + line[tag.end() :] if tag else line


def with_arrays_joined(fields: list[str]) -> list[str]:
    """`[3,-1,7]` is one cell, even where commas or spaces separate the cells."""
    cells: list[list[str]] = []
    inside = False
    for part in fields:
        if inside:
            cells[-1].append(part)
        else:
            cells.append([part])
        inside = "]" not in part and (inside or part.lstrip().startswith("["))
    return [" ".join(cell) for cell in cells]


def values_in(cell: str) -> list[str]:
    array = _ARRAY.fullmatch(cell) if "[" in cell else None
    if not array:
        return [cell]
    inner = array[1].strip(" \t\n,;")
    return re.split(r"\s*+[,;]\s*+|\s++", inner)


class Table:
    def __init__(self, columns: Columns, reading: Reading) -> None:
        self._columns = columns
        self._reading = reading
        self._chosen = chosen = columns.selection
        index_name = "" if chosen.index is None else columns.names[chosen.index]
        self._builder = RowBuilder(reading, columns.delimiter == ";", index_name)
        self._last_used = max(chosen.used)
        self._open_row: list[str] = []
        self._previous = columns.width  # fields in the row before

    def read(self, texts: Iterable[str]) -> Iterator[Piece]:
        reading, source = self._reading, WholeLines(texts, self._reading)
        reading.cuts = "lines"
        self._columns.names.describe(self._chosen, reading)
        for block in source:
            if (restart := self._restart_in(block)) is not None:
                yield from self._block(block[:restart])
                raise Restarted((block[restart:] + source.rest).encode())
            yield from self._block(block)
        yield from self._builder.one_by_one(iter([]), last=True)
        if self._open_row:
            start = reading.line - len(self._open_row)
            raise reading.fault(start, InputError("a quote is never closed"))

    def _restart_in(self, block: str) -> int | None:
        """A pipe's next writer can come before the last one is seen to go. Its header shows it."""
        header, reading = self._reading.header, self._reading
        if header and reading.origin.live and reading.options.index is None:
            return at if (at := block.find(header + "\n")) >= 0 else None
        return None

    def _block(self, block: str) -> Iterator[Piece]:
        if not self._builder.width:  # a few rows settle it, so that the rest can go the fast way
            *first, block = block.split("\n", 32)
            yield from self._builder.one_by_one(self._row_by_row(first))
        piece = None
        if self._builder.width and not self._open_row and not self._columns.tagged:
            piece = self._whole_numbers(block) or self._all_at_once(block.split("\n")[:-1])
        if piece is None:
            yield from self._builder.one_by_one(self._row_by_row(block.split("\n")[:-1]))
        else:
            self._reading.line += block.count("\n") if self._chosen.where else len(piece)
            self._previous = self._columns.width
            yield piece
        self._reading.hold("quote", bool(self._open_row))

    def _whole_numbers(self, block: str) -> Piece | None:
        """The fastest way, for one whole number a line."""
        alone = self._columns.width == self._builder.width == 1 and not self._chosen.where
        if not (alone and _WHOLE_NUMBERS.fullmatch(block)):
            return None
        values = np.fromstring(block, np.int64, sep="\n")
        return Piece(values, None, self._reading.line + np.arange(len(values)))

    def _all_at_once(self, lines: list[str]) -> Piece | None:
        """The next fastest, for lines that are all plain and whole rows."""
        chosen = self._chosen
        # With a quote as a field between the rows, a row of the wrong width shows as a shift.
        delimiter, step = self._columns.delimiter, self._columns.width + 1
        block = f'{delimiter}"{delimiter}'.join(lines)
        if block.count('"') >= len(lines) or "#" in block or "//" in block or "\0" in block:
            return None
        if len(block) > MAX_LINE and max(map(len, lines)) > MAX_LINE:
            return None
        fields = block.split(None if delimiter == " " else delimiter)
        if len(fields) != step * len(lines) - 1 or set(fields[step - 1 :: step]) - {'"'}:
            return None
        if 0 not in (*chosen.values, chosen.index) and _SUMMARY.search("\n".join(fields[::step])):
            return None
        columns = {place: fields[place::step] for place in chosen.used}
        numbers = self._reading.line + np.arange(len(lines))
        for place, condition in chosen.where:
            verdicts = {cell: condition.holds(cell) for cell in set(columns[place])}
            keep = [verdicts[cell] for cell in columns[place]]
            columns = {at: list(compress(column, keep)) for at, column in columns.items()}
            numbers = numbers[np.array(keep, bool)]
        return self._builder.at_once(
            [columns[place] for place in chosen.values],
            [] if chosen.index is None else columns[chosen.index],
            [columns[place] for place in chosen.labels],
            numbers,
        )

    def _row_by_row(self, lines: list[str]) -> Iterator[Cells]:
        reading = self._reading
        for line in lines:
            number = reading.line - len(self._open_row)
            reading.line += 1
            fields, cells = [], None
            try:
                fields = self._fields(line)
                cells = self._cells(number, fields) if fields and self._passes(fields) else None
            except InputError as error:
                reading.damaged(number, error)
            if reading.tolerant and fields and self._is_another_header(fields):
                cause = "the columns change here: start a new file when the logger changes"
                raise reading.fault(number, InputError(cause))
            if cells:
                yield cells

    def _fields(self, line: str) -> list[str]:
        """Empty for a line that is not a row, or not yet a whole one."""
        columns, delimiter = self._columns, self._columns.delimiter
        row = "\n".join([*self._open_row, line])
        if len(row) > MAX_LINE:
            raise InputError(TOO_LONG)
        if not row.strip(" \t" + delimiter) or is_comment(row) or row == columns.header:
            return []
        if "\0" in row and self._reading.tolerant:
            raise InputError(TORN)
        if columns.tagged:
            row = untagged(row, delimiter)
        fields = split(without_comment(row) if delimiter == " " else row, delimiter)
        if fields and fields[-1].endswith("\n"):
            if not self._open_row and len(fields) < columns.width and not self._passes(fields):
                return []  # other output, with a stray quote
            if self._reading.tolerant or len(self._open_row) >= _MAX_ROW_LINES:
                raise InputError("a quote is never closed")
            self._open_row.append(line)
            return []
        self._open_row = []
        if len(fields) > columns.width and "[" in row:
            fields = with_arrays_joined(fields)
        # A row of quoted nothings is blank too, but a lone "" is how CSV writes a missing value.
        return fields if len(fields) == 1 or "".join(fields).strip() else []

    def _passes(self, fields: list[str]) -> bool:
        return all(
            place < len(fields) and condition.holds(without_comment(fields[place]))
            for place, condition in self._chosen.where
        )

    def _cells(self, number: int, fields: list[str]) -> Cells:
        width, chosen = self._columns.width, self._chosen
        count, previous, self._previous = len(fields), self._previous, len(fields)
        if count != width and self._is_misshapen(fields, previous):
            raise InputError(f"the row has {count} fields, not {width}: mend the line")
        if _SUMMARY.match(fields[0]):
            raise InputError("this row is a total or an average, not a sample: remove it")
        row = fields + [""] * (width - count)
        if "#" in (text := "".join(row)) or "/" in text:
            row = list(map(without_comment, row))
        values = [row[place] for place in chosen.values]
        if "[" in text:
            values = [value for cell in values for value in values_in(cell)]
        index = "" if chosen.index is None else row[chosen.index]
        return Cells(number, values, index, [row[place] for place in chosen.labels])

    def _is_misshapen(self, fields: list[str], previous: int) -> bool:
        count, width = len(fields), self._columns.width
        if count > width:
            return bool(re.search(r"[^\s&]", without_comment("".join(fields[width:]))))
        # A half line may still parse, with its last field cut. Some loggers always leave out an
        # empty last column, so a short row counts as torn only if it stands out.
        if self._reading.tolerant and (
            count <= self._last_used or (count == self._last_used + 1 and count != previous)
        ):
            return True
        # Between spaces a gap cannot be seen, unless all that is left is a leading index.
        return self._columns.delimiter == " " and (count, self._chosen.index) != (1, 0)

    def _is_another_header(self, fields: list[str]) -> bool:
        """Dropping it as garbled would leave the rows below it to be read in the wrong columns."""
        names = self._columns.names
        if any(map(may_be_sample, fields)) or not all(names[at] for at in self._chosen.used):
            return False
        found = list(map(fold, fields))
        moved = list(map(fold, names)) != found
        return moved and all(fold(names[place]) in found for place in self._chosen.used)
