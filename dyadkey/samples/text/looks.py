"""What a single line of text looks like: a title, a row, or the start of a run."""

import re
from typing import NamedTuple

from dyadkey.samples.columns import first_position, position
from dyadkey.samples.options import ReadOptions
from dyadkey.samples.text.fields import Numbers, bare, is_number, without_comment
from dyadkey.samples.text.header import delimiter_of, filled, names_in
from dyadkey.samples.text.lines import BitStrings, Runs
from dyadkey.samples.text.table import Columns, split, untagged, values_in, with_arrays_joined

MIN_RUN = 16  # values in a line with no names; fewer could be columns
GLANCE = 512  # characters of a line that decide what it is
_SURELY_DATA = re.compile(r"^\s*(#|[0-9A-Fa-f]{16})|([\s,;|]++[-+]?[\d.]++){12}")
_WORD = re.compile(r"(?!nan|inf|null|none)(?<![^\W\d_])[^\W\d_]{3}", re.IGNORECASE)


class Row(NamedTuple):
    delimiter: str
    fields: list[str]
    tagged: bool


def row_of(line: str, options: ReadOptions) -> Row:
    """One plain column is counted as if there were no tags or arrays, if it is a number so."""
    line = without_comment(line)
    delimiter = delimiter_of(line)
    fields = split(line, delimiter)
    place = None if options.where else position(options.column or "")
    outside = re.sub(r"\[[^\[\]]*\]", "x", line)
    if delimiter_of(outside) != delimiter and len(split(outside, delimiter_of(outside))) > 1:
        delimiter = delimiter_of(outside)
    elif place is not None and any(is_number(bare(f)) for f in fields[place : place + 1]):
        return Row(delimiter, fields, False)
    several = options.where or (options.column is not None and place is None)
    plain = untagged(line, delimiter) if several else line
    return Row(delimiter, with_arrays_joined(split(plain, delimiter)), plain != line)


def has_number_in_column(line: str, options: ReadOptions) -> bool:
    place = first_position(options.column or "")
    cells = [] if place is None else row_of(line, options).fields[place : place + 1]
    return any(map(_holds_number, cells))


def fits(line: str, columns: Columns) -> bool:
    """Whether the line could be a row under that header."""
    fields, chosen = with_arrays_joined(split(line, columns.delimiter)), columns.selection
    if max(chosen.used) >= len(fields) or filled(fields) > columns.width:
        return False
    has_index = chosen.index is None or re.search(r"\d", fields[chosen.index])
    return bool(has_index) and _holds_number(fields[chosen.values[0]])


def with_lost_as_zeros(line: str, marker: str | None) -> str:
    """So that a first row of lost readings is not taken for a title."""
    if marker is None:
        return line
    numbers = Numbers(False, marker)
    return re.sub(r"[^\s,;|]+", lambda f: "0" if numbers.is_missing(f[0]) else f[0], line)


def run_parser(line: str, marker: str | None) -> Runs | BitStrings:
    return BitStrings() if _is_bit_string(line) else Runs(delimiter_of(line[:GLANCE]), marker)


def is_words(line: str) -> bool:
    return bool(_WORD.search(line) and names_in(line, delimiter_of(line)))


def is_blank(line: str) -> bool:
    return not line.strip(" \t,;|")


def _holds_number(cell: str) -> bool:
    first = (values_in(cell) or [""])[0]
    return is_number(bare(first).replace(",", "."))


def is_data(line: str) -> bool:
    """Numbers and no words, or nearly all numbers. Damage counts, so that it is not skipped."""
    line = without_comment(line[:GLANCE])
    if _SURELY_DATA.search(line):
        return True
    return bool(re.match(r"(?i)(\W|nan|null|n/?a\b)*+\d", line)) and not _WORD.search(line)


def is_run(line: str, count: int) -> bool:
    return count >= MIN_RUN or _is_bit_string(line) or bool(re.match(r"\s*\[[^\]]*\]?\s*$", line))


def _is_bit_string(line: str) -> bool:
    return bool(re.match(r"\s*[01]{8}[01\s]*$", without_comment(line[:GLANCE])))
