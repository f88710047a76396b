"""Finds out, from the first lines of a text, where its samples are.

Every decision rests on a fixed prefix of the text, so it is the same however the text arrives.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

from dyadkey.protocol.errors import InputError
from dyadkey.samples.fields import (
    MAX_LINE,
    bare,
    is_comment,
    is_missing,
    is_number,
    without_comment,
)
from dyadkey.samples.header import (
    choose_columns,
    delimiter_of,
    find_header,
    names_in,
    no_such_column,
    position,
    uncommented,
)
from dyadkey.samples.lines import BitStrings, Runs, read_lines
from dyadkey.samples.options import ReadOptions
from dyadkey.samples.table import TOO_LONG, Columns, Table, split
from dyadkey.samples.types import NOTHING, Piece

MAX_HEAD_LINES = 1000  # above the first sample
MAX_HEAD = 2**20  # characters in those lines
MIN_RUN = 16  # values in a line with no names; fewer could be columns
_GLANCE = 512  # characters of a line that decide what it is
_PATIENCE = 8  # rows of numbers, after which no header is expected
_SURELY_DATA = re.compile(r"^\s*(#|[0-9A-Fa-f]{16})|([\s,;|]++[-+]?[\d.]++){12}")
_WORD = re.compile(r"(?!nan|inf|null|none)(?<![^\W\d_])[^\W\d_]{3}", re.IGNORECASE)


@dataclass(frozen=True)
class _Layout:
    parser: Columns | Runs | BitStrings
    skipped: int
    """Lines above the first that holds samples."""


def read_text(texts: Iterator[str], options: ReadOptions) -> Iterator[Piece]:
    head = _Head(options)
    layout = None
    for text in texts:
        if layout := head.feed(text):
            break
        yield NOTHING
    if not (layout := layout or head.finish()):
        return
    body = chain([head.text_from(layout.skipped)], texts)
    if isinstance(layout.parser, Columns):
        yield from Table(layout.parser, layout.skipped + 1).read(body)
    else:
        yield from read_lines(body, layout.parser, layout.skipped + 1)


class _Head:
    """Takes lines until one of them shows the layout."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._wanted = [name for name in (options.column, options.index) if name is not None]
        self._by_name = any(position(name) is None for name in self._wanted)
        self._every_value = options.column == "all" and options.index is None
        self._lines: list[str] = []
        self._rest = ""
        self._titles: list[str] = []
        self._undecided: _Layout | None = None
        """A first line of a few numbers: a run if it is the only line, and otherwise unclear."""

    def feed(self, text: str) -> _Layout | None:
        self._rest += text
        while len(self._lines) < MAX_HEAD_LINES and sum(map(len, self._lines)) < MAX_HEAD:
            line, end, rest = self._rest.partition("\n")
            if len(line) > _GLANCE and (layout := self._long_run(line[:_GLANCE])):
                return layout
            if len(line) > MAX_LINE:
                raise InputError(f"line {len(self._lines) + 1}: {TOO_LONG}")
            if not end:
                return None
            if layout := self._consider(line):
                return layout
            self._lines.append(line)
            self._rest = rest
        raise self._no_samples()

    def finish(self) -> _Layout | None:
        if self._titles and not self._undecided:
            raise self._no_samples()
        return self._undecided

    def text_from(self, line: int) -> str:
        return "\n".join([*self._lines[line:], self._rest])

    def _long_run(self, start: str) -> _Layout | None:
        """A run need never end its line, so it is recognised by its start."""
        if self._undecided or not _is_data(start):
            return None
        delimiter = delimiter_of(start)
        width = len(split(start, delimiter))
        is_run = _is_run(start, width) and not self._names_above(delimiter, width)
        if self._every_value or (is_run and not self._wanted):
            return self._starting_here(_run_parser(start))
        return None

    def _consider(self, line: str) -> _Layout | None:
        if self._by_name and (columns := find_header(line, self._options)):
            return _Layout(columns, len(self._lines))  # the table skips its own header
        if _is_blank(line) or is_comment(line):
            return None
        if self._undecided:
            raise InputError(
                f"line {self._undecided.skipped + 1}: a few numbers a line, and no names above "
                "them. If they are columns, choose one, as in --column 2; if each is a sample, "
                "give --column all; if the commas are decimal, put a name on a line above"
            )
        if self._every_value and _is_data(line):
            return self._starting_here(_run_parser(line))
        if not self._by_name and (_is_data(line) or self._has_number_in_column(line)):
            return self._first_row(without_comment(line))
        self._titles.append(line)
        if len(self._titles) > _PATIENCE and all(map(_is_data, self._titles[-_PATIENCE:])):
            raise self._no_samples()
        return None

    def _has_number_in_column(self, line: str) -> bool:
        column = position(self._options.column or "")
        fields = split(line, delimiter_of(line))
        return column is not None and any(is_number(bare(f)) for f in fields[column : column + 1])

    def _first_row(self, line: str) -> _Layout | None:
        delimiter = delimiter_of(line)
        fields = split(line, delimiter)
        names = self._names_above(delimiter, len(fields))
        header = self._titles[-1] if self._titles else None
        if names or self._wanted:
            columns = choose_columns(names or [""] * len(fields), delimiter, self._options)
            return self._starting_here(replace(columns, header=header))
        count = sum(not re.fullmatch(r"[\s&]*", field) for field in fields)
        if _is_run(line, count):
            return self._starting_here(_run_parser(line))
        has_decimal_comma = re.fullmatch(r"\s*[-+]?\d+,\d+([eE][-+]?\d+)?\s*", line)
        if count <= 1 or (header and has_decimal_comma):
            has_padding = count <= 1 < len(fields)
            return self._starting_here(
                Columns(delimiter if has_padding else "\t", 1, header=header)
            )
        self._undecided = self._starting_here(Runs(delimiter))
        return None

    def _starting_here(self, parser: Columns | Runs | BitStrings) -> _Layout:
        """Refuses to skip a line above that may be the first sample, damaged."""
        title = self._titles[-1] if self._titles else "none above"
        sign = "-?" if len(self._titles) > 1 else "-"  # `Channel 1` on its own is a name
        ends_in_value = re.search(rf"[\s=]{sign}\d[\d.]*+\s*$", title[-_GLANCE:])
        if is_missing(title) or ends_in_value or re.match(r"(?i)\W*inf(inity)?\b", title):
            number = len(self._lines) - self._lines[::-1].index(title)
            raise InputError(
                f"line {number}: this is either a title or a missing or damaged first sample: "
                "put # before a title, or mend the sample"
            )
        return _Layout(parser, len(self._lines))

    def _names_above(self, delimiter: str, width: int) -> list[str]:
        """The header, if the nearest line of text is about as wide as the first row."""
        above = next((line for line in reversed(self._lines) if not _is_blank(line)), "")
        names = names_in(uncommented(above), delimiter)
        slack = 0 if delimiter == " " else 1  # for a delimiter that ends the line
        fits = abs(len(names) - width) <= slack or min(len(names), width) >= MIN_RUN
        return names if fits and any(map(bare, names[1:])) else []

    def _no_samples(self) -> InputError:
        return no_such_column([line for line in self._titles if not _is_data(line)], self._options)


def _is_blank(line: str) -> bool:
    return not line.strip(" \t,;|")


def _is_data(line: str) -> bool:
    """Numbers and no words, or nearly all numbers. Damage counts, so that it is not skipped."""
    line = without_comment(line[:_GLANCE])
    if _SURELY_DATA.search(line):
        return True
    return bool(re.match(r"(?i)(\W|nan|null|n/?a\b)*+\d", line)) and not _WORD.search(line)


def _is_run(line: str, count: int) -> bool:
    return count >= MIN_RUN or _is_bit_string(line) or bool(re.match(r"\s*\[[^\]]*\]?\s*$", line))


def _is_bit_string(line: str) -> bool:
    return bool(re.match(r"\s*[01]{8}[01\s]*$", without_comment(line[:_GLANCE])))


def _run_parser(line: str) -> Runs | BitStrings:
    return BitStrings() if _is_bit_string(line) else Runs(delimiter_of(line[:_GLANCE]))
