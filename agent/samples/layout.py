"""Finds out, from the first lines of a text, where its samples are.

Every decision rests on a fixed prefix of the text, so it is the same however the text arrives.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

from agent.samples.fields import MAX_LINE, bare, is_comment, is_missing, is_number, without_comment
from agent.samples.header import delimiter_of, find_header, no_such_column, only_column, position
from agent.samples.lines import read_lines
from agent.samples.runs import BitStrings, Runs
from agent.samples.table import Columns, Table, split
from agent.samples.types import NOTHING, Piece, ReadOptions
from protocol.errors import InputError

MAX_HEAD_LINES = 1000  # above the first sample
MIN_RUN = 16  # values in a line with no names; fewer could be columns
_GLANCE = 512  # characters of a line that decide what it is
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
    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._every_value = options.column == "all"
        wanted = [name for name in (options.column, options.index) if name is not None]
        self._by_name = any(position(name) is None for name in wanted)
        self._lines: list[str] = []
        self._rest = ""
        self._titles: list[str] = []
        self._undecided: _Layout | None = None
        """A first line of a few numbers: a run if it is the only line, and otherwise unclear."""

    def feed(self, text: str) -> _Layout | None:
        self._rest += text
        while len(self._lines) < MAX_HEAD_LINES:
            line, end, rest = self._rest.partition("\n")
            if len(line) > _GLANCE and (layout := self._long_run(line)):
                return layout
            if len(line) > MAX_LINE or sum(map(len, self._lines[-8:])) > 4 * MAX_LINE:
                raise InputError(
                    f"line {len(self._lines) + 1}: the line is over the limit of {MAX_LINE} "
                    "characters: check --format and --column"
                )
            if not end:
                return None
            self._lines.append(line)
            self._rest = rest
            if layout := self._consider(line, len(self._lines) - 1):
                return layout
        raise self._no_samples()

    def finish(self) -> _Layout | None:
        if self._titles and not self._undecided:
            raise self._no_samples()
        return self._undecided

    def text_from(self, line: int) -> str:
        return "\n".join([*self._lines[line:], self._rest])

    def _long_run(self, line: str) -> _Layout | None:
        """A run need never end its line, so it is recognised by its start."""
        start = line[:_GLANCE]
        if self._undecided or not _is_data(start):
            return None
        if not self._every_value and self._options != ReadOptions(self._options.format):
            return None
        if self._names_above(delimiter_of(start)) and not self._every_value:
            return None
        return _Layout(_run_parser(start), len(self._lines))

    def _consider(self, line: str, above: int) -> _Layout | None:
        if self._by_name and (columns := find_header(line, self._options)):
            return _Layout(columns, above + 1)
        if not line.strip(" \t,;|") or is_comment(line):
            return None
        if self._undecided:
            raise InputError(
                f"line {self._undecided.skipped + 1}: a few numbers a line, and no names above "
                "them. If they are columns, choose one, as in --column 2; if each is a sample, "
                "give --column all; if the commas are decimal, put a name on a line above"
            )
        if self._every_value and _is_data(line):
            return _Layout(_run_parser(line), above)
        if not self._by_name and self._starts_table(line):
            return self._first_row(without_comment(line), above)
        self._titles.append(line)
        if len(self._titles) > 2 and all(map(_is_data, self._titles[-3:])):
            raise self._no_samples()
        return None

    def _starts_table(self, line: str) -> bool:
        column = position(self._options.column or "")
        if column is None or _is_data(line):
            return _is_data(line)
        fields = split(line, delimiter := delimiter_of(line))
        return delimiter != " " and column < len(fields) and is_number(bare(fields[column]))

    def _first_row(self, line: str, above: int) -> _Layout | None:
        delimiter = delimiter_of(line)
        fields = split(line, delimiter)
        names = self._names_above(delimiter)
        if names or self._options != ReadOptions(self._options.format):
            columns = only_column(names or [""] * len(fields), delimiter, self._options)
            return _Layout(columns, above)
        header = self._titles[-1] if self._titles else None
        count = sum(not re.fullmatch(r"[\s&]*", field) for field in fields)
        if count >= MIN_RUN or _is_bit_string(line) or line.lstrip().startswith("["):
            return _Layout(_run_parser(line), above)
        if header and re.fullmatch(r"\s*[-+]?\d+,\d+([eE][-+]?\d+)?\s*", line):
            return _Layout(Columns("\t", 1, header=header), above)
        if count <= 1:
            delimiter = delimiter if len(fields) > 1 else "\t"
            return _Layout(Columns(delimiter, 1, header=header), above)
        self._undecided = _Layout(Runs(delimiter), above)
        return None

    def _names_above(self, delimiter: str) -> list[str]:
        """Spaces alone do not make a header: `RSSI at the gateway` is one name, or a title."""
        names = split(self._titles[-1], delimiter) if self._titles and delimiter != " " else []
        return names if len(names) > 1 and any(map(bare, names[1:])) else []

    def _no_samples(self) -> InputError:
        return no_such_column([t for t in self._titles if not _is_data(t)], self._options)


def _is_data(line: str) -> bool:
    """Starts like a number and has no words. A damaged value counts, so as not to be skipped."""
    line = without_comment(line[:_GLANCE])
    if is_missing(line) or re.fullmatch(r"\s*(#.*|[0-9A-Fa-f]{2}( [0-9A-Fa-f]{2})+)\s*", line):
        return True
    return bool(re.match(r"(?i)(\W|nan|null|na\b)*+\d", line)) and not _WORD.search(line)


def _is_bit_string(line: str) -> bool:
    return bool(re.match(r"\s*[01]{8}[01\s]*$", without_comment(line[:_GLANCE])))


def _run_parser(line: str) -> Runs | BitStrings:
    return BitStrings() if _is_bit_string(line) else Runs(delimiter_of(line[:_GLANCE]))
