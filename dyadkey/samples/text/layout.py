"""Finds out, from the first lines of a text, where its samples are.

Every decision rests on a fixed prefix of the text, so it is the same however the text arrives.
"""

import re
from dataclasses import dataclass, replace

from dyadkey.protocol.errors import InputError
from dyadkey.samples.columns import (
    ALL,
    Names,
    by_name,
    conditions,
    side_columns,
)
from dyadkey.samples.formats.json_lines import JsonLines, has_columns, is_object
from dyadkey.samples.reading import Reading
from dyadkey.samples.text.fields import (
    MAX_LINE,
    bare,
    is_comment,
    is_missing,
    without_comment,
)
from dyadkey.samples.text.header import (
    delimiter_of,
    filled,
    find_header,
    names_in,
    no_such_column,
    uncommented,
)
from dyadkey.samples.text.lines import TOO_LONG, TORN, BitStrings, Runs
from dyadkey.samples.text.looks import (
    GLANCE,
    MIN_RUN,
    Row,
    fits,
    has_number_in_column,
    is_blank,
    is_data,
    is_run,
    is_words,
    row_of,
    run_parser,
    with_lost_as_zeros,
)
from dyadkey.samples.text.table import Columns, split

MAX_HEAD_LINES = 1000  # above the first sample
MAX_HEAD = 2**20  # characters in those lines
_FITTING = 3  # rows with an index that fit an inherited header, after which it applies
_PATIENCE = 8  # rows of numbers, after which no header is expected


@dataclass(frozen=True)
class Layout:
    parser: Columns | Runs | BitStrings | JsonLines
    start: int
    """The number of the first line that the parser gets."""


class Head:
    """Takes lines until one of them shows the layout."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._options = options = reading.options
        self._by_name = bool(by_name(options))
        in_table = options.transpose or bool(side_columns(options))
        self._every_value = options.column == ALL and not in_table
        self._wanted = in_table or options.column is not None
        self._filters = [] if self._by_name else conditions(options)
        inherits = self._by_name and reading.header
        self._inherited = find_header(inherits, options, True) if inherits else None
        self._fitting: list[int] = []  # the lines that fit the inherited header
        self._number = 1  # of the line in hand
        self._lines: list[str] = []  # those just above it
        self._size = 0
        self._rest = ""
        self._titles: list[str] = []
        self._filtered_header = ""
        self._undecided: Layout | None = None
        """A first line of a few numbers: a run if it is the only line, and otherwise unclear."""
        self._unconfirmed: tuple[int, Row] | None = None
        """Where rows that may be torn start, and the last of them."""

    def feed(self, text: str) -> Layout | None:
        text, start = self._rest + text, 0
        while len(self._lines) < MAX_HEAD_LINES and self._size < MAX_HEAD:
            end = text.find("\n", start)
            line = text[start:] if end < 0 else text[start:end]
            layout = self._long_run(line[:GLANCE]) if len(line) > GLANCE else None
            if not layout and len(line) > MAX_LINE:
                if not self._reading.tolerant:
                    raise self._reading.fault(self._number, InputError(TOO_LONG))
                line = "\0"  # so it is dropped as torn
                text = text if end >= 0 else text[:start] + line
            if layout or end < 0 or (layout := self._consider(line)):
                self._rest = text[start:]
                return layout
            self._lines.append(line)
            self._size += len(line)
            self._number += 1
            if self._filters and not self._unconfirmed:  # any number of lines may fail --where
                self._lines, self._size = [], 0
            start = end + 1
        self._rest = text[start:]
        if self._unconfirmed:
            return self._table(*self._unconfirmed)
        return self._as_before()

    def finish(self) -> Layout | None:
        if self._unconfirmed:
            return self._table(*self._unconfirmed)
        if self._titles and is_object(self._titles[-1]):
            return Layout(JsonLines(self._reading), self._number_of(self._titles[-1]))
        if (self._titles or self._filters) and not self._undecided:
            return self._as_before()
        return self._undecided

    def text_from(self, number: int) -> str:
        if number > self._number:
            return self._rest.partition("\n")[2]
        return "\n".join([*self._lines[len(self._lines) - (self._number - number) :], self._rest])

    def _long_run(self, start: str) -> Layout | None:
        """A run need never end its line, so it is recognised by its start."""
        if self._undecided or not is_data(start) or re.search(r'\{\s*"', start):
            return None
        if self._wanted and not self._every_value:
            return None
        delimiter = delimiter_of(start)
        width = len(split(start, delimiter))
        if self._every_value or (is_run(start, width) and not self._names_above(delimiter, width)):
            return self._starting_here(run_parser(start, self._options.missing))
        return None

    def _consider(self, line: str) -> Layout | None:
        reading = self._reading
        if "\0" in line and reading.tolerant:
            line = line.rpartition("\0")[2]
            torn = True
        else:
            torn = reading.origin.torn and self._number == 1
        if self._after_json() and is_object(line) and not self._filters:
            return Layout(JsonLines(reading), self._number - 1)
        if self._by_name and not is_comment(line) and has_columns(line, self._options):
            return Layout(JsonLines(reading), self._number)
        if is_object(line) and not self._filters:  # alone, it may be a title
            self._titles.append(line)
            return None
        if self._may_be_header(line) and (columns := find_header(line, self._options)):
            return Layout(columns, self._number + 1)
        if torn and not is_words(line):
            if not self._unconfirmed:  # else the table will count it
                reading.skip(self._number, InputError(TORN))
            return None
        if is_blank(line) or is_comment(line):
            self._filtered_header = self._filtered_header or line.strip()
            return None
        return self._filtered(line) if self._filters else self._unfiltered(line)

    def _may_be_header(self, line: str) -> bool:
        """A name such as 400-500 looks like a range."""
        spec = self._options.column or ""
        return self._by_name or (bool(re.fullmatch(r"\d+-\d+", spec)) and spec in line)

    def _after_json(self) -> bool:
        return bool(self._lines) and is_object(self._lines[-1])

    def _filtered(self, line: str) -> Layout | None:
        row = row_of(line, self._options)
        places = [(int(each.column) - 1, each) for each in self._filters]
        if all(at < len(row.fields) and each.holds(row.fields[at]) for at, each in places):
            return self._confirmed(row)
        if len(row.fields) > 1 and row.delimiter != " " and names_in(line, row.delimiter):
            self._filtered_header = line
        return None

    def _unfiltered(self, line: str) -> Layout | None:
        if self._undecided:
            advice = (
                "a few numbers a line, and no names above them. If they are columns, choose one, "
                "as in --column 2; if each is a sample, give --column all; if the commas are "
                "decimal, put a name on a line above"
            )
            raise self._reading.fault(self._undecided.start, InputError(advice))
        row = with_lost_as_zeros(line, self._options.missing)
        if self._every_value and is_data(row):
            return self._starting_here(run_parser(row, self._options.missing))
        if self._by_name and (layout := self._under_header(row)):
            return layout
        if not self._by_name and (is_data(row) or has_number_in_column(row, self._options)):
            return (
                self._confirmed(row_of(row, self._options))
                if self._wanted
                else self._first_row(row)
            )
        self._titles += [line] * (not self._unconfirmed)
        if len(self._titles) > _PATIENCE and all(map(is_data, self._titles[-_PATIENCE:])):
            return self._as_before()
        return None

    def _under_header(self, line: str) -> Layout | None:
        """By a doubtful header right above this row, or else by that of the file before."""
        for title in self._titles[-1:]:
            if (columns := find_header(title, self._options, True)) and fits(line, columns):
                return Layout(columns, self._number)
        if self._inherited and fits(line, self._inherited):
            self._fitting.append(self._number)
        sure = self._reading.tolerant and len(self._fitting) >= _FITTING
        return self._as_before() if sure else None

    def _as_before(self) -> Layout:
        """Without an index, only a file that could not be read otherwise inherits a header.

        So a stored header never changes a file's rows, which could hide that they are spent.
        """
        if not (self._inherited and self._fitting):
            raise no_such_column([t for t in self._titles if not is_data(t)], self._options)
        return Layout(self._inherited, self._fitting[0])

    def _confirmed(self, row: Row) -> Layout | None:
        """Where lines may be torn, the table's shape is taken from two in a row that agree."""
        if not self._reading.tolerant:
            return self._table(self._number, row)
        start, before = self._unconfirmed or (self._number, None)
        self._unconfirmed = start, row
        if before and (before.delimiter, len(before.fields)) == (row.delimiter, len(row.fields)):
            return self._table(start, row)
        return None

    def _first_row(self, line: str) -> Layout | None:
        """Without any flag that names a column."""
        line = without_comment(line)
        delimiter = delimiter_of(line)
        fields = split(line, delimiter)
        if self._names_above(delimiter, len(fields)):
            return self._table(self._number, Row(delimiter, fields, False))
        header = self._titles[-1] if self._titles else self._reading.header
        count = sum(not re.fullmatch(r"[\s&]*", field) for field in fields)
        if is_run(line, count):
            return self._starting_here(run_parser(line, self._options.missing))
        has_decimal_comma = re.fullmatch(r"\s*[-+]?\d+,\d+([eE][-+]?\d+)?\s*", line)
        if count <= 1 or (header and has_decimal_comma):
            has_padding = count <= 1 < len(fields)
            return self._starting_here(Columns(delimiter if has_padding else "\t", header=header))
        self._undecided = self._starting_here(Runs(delimiter, self._options.missing))
        return None

    def _table(self, start: int, row: Row) -> Layout:
        names = self._names_above(row.delimiter, len(row.fields), start)
        table = Names(names or [""] * len(row.fields), filled(names or row.fields))
        selection = table.select(self._options, ALL if self._options.transpose else None)
        header = self._titles[-1] if self._titles else self._above(start) if names else None
        columns = Columns(row.delimiter, table, selection, header, row.tagged)
        return replace(self._starting_here(columns), start=start)

    def _starting_here(self, parser: Columns | Runs | BitStrings) -> Layout:
        """Refuses to skip a line above that may be the first sample, damaged."""
        title = "none above"
        if self._titles and not self._reading.tolerant and not self._filters:
            title = self._titles[-1]
        sign = "-?" if len(self._titles) > 1 else "-"  # `Channel 1` on its own is a name
        ends_in_value = re.search(rf"[\s=]{sign}\d[\d.]*+\s*$", title[-GLANCE:])
        if is_missing(title) or ends_in_value or re.match(r"(?i)\W*inf(inity)?\b", title):
            advice = (
                "this is either a title or a missing or damaged first sample: "
                "put # before a title, or mend the sample"
            )
            raise self._reading.fault(self._number_of(title), InputError(advice))
        return Layout(parser, self._number)

    def _number_of(self, line: str) -> int:
        return self._number - 1 - self._lines[::-1].index(line)

    def _above(self, number: int) -> str:
        above = self._lines[: len(self._lines) - (self._number - number)]
        nearest = next((line for line in reversed(above) if not is_blank(line)), "")
        return (self._filtered_header if self._filters else nearest) or self._reading.header or ""

    def _names_above(self, delimiter: str, width: int, number: int = 0) -> list[str]:
        """The header, if the nearest line of text is about as wide as the first row."""
        names = names_in(uncommented(self._above(number or self._number)), delimiter)
        slack = 0 if delimiter == " " else 1  # for a delimiter that ends the line
        about_as_wide = abs(len(names) - width) <= slack or min(len(names), width) >= MIN_RUN
        return names if about_as_wide and any(map(bare, names[1:])) else []
