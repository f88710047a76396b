"""Finds a table's header, and its delimiter."""

import re
from collections.abc import Sequence

from dyadkey.protocol.errors import InputError
from dyadkey.samples.columns import (
    Names,
    NoSuchColumn,
    by_name,
    choose_a_column,
    may_be_sample,
    side_columns,
)
from dyadkey.samples.options import ReadOptions
from dyadkey.samples.text.fields import fold, without_comment
from dyadkey.samples.text.table import Columns, split

_DELIMITERS = ";\t|, "  # the comma comes late, since it may be a decimal one


def delimiter_of(line: str) -> str:
    unquoted = re.sub(r'"[^"]*"', "x", without_comment(line)).strip()
    return next((delimiter for delimiter in _DELIMITERS if delimiter in unquoted), " ")


def find_header(line: str, options: ReadOptions, above_data: bool = False) -> Columns | None:
    """The columns, if this line has the wanted names. It may be a comment, as NumPy writes it.

    A pattern that fits one word may have met a title, so that counts only right above the data.
    """
    wanted = by_name(options) or [options.column or ""]
    alone = len(side_columns(options)) + (options.column is not None) == 1
    for text in dict.fromkeys([uncommented(line), line]):
        delimiters = [delimiter for delimiter in _DELIMITERS[:-1] if delimiter in text.strip()]
        candidates = [("\t", [text])] if alone and fold(wanted[0]) == fold(text) else []
        for delimiter, names in candidates + [(d, split(text, d)) for d in delimiters or " "]:
            folded = set(map(fold, names))
            certain = [fold(name) in folded for name in wanted]
            if not all(certain[bool(by_name(options)) and wanted[0] == options.column :]):
                continue
            table = Names(names, filled(names))
            try:
                selection = table.select(options)
            except InputError as error:
                if all(certain) or (any(certain) and not isinstance(error, NoSuchColumn)):
                    raise
                continue
            if any(certain) or (names_in(text, delimiter) and (above_data or selection.values[1:])):
                return Columns(delimiter, table, selection, line)
    return None


def filled(fields: Sequence[str]) -> int:
    """How many fields come before the padding that some loggers put at the end of a line."""
    count = len(fields)
    while count and re.fullmatch(r"[\s&]*", fields[count - 1]):
        count -= 1
    return count


def names_in(line: str, delimiter: str) -> list[str]:
    """The line's fields if they could be names. Errors list names, so none may be a sample."""
    names = split(line, delimiter)
    return [] if any(map(may_be_sample, names)) else names


def uncommented(line: str) -> str:
    return re.sub(r"^\s*(#|//)\s*", "", line)


def no_such_column(titles: list[str], options: ReadOptions) -> InputError:
    """The error for a text whose samples were not found. `titles` are its lines of words."""
    headers = [_named_fields(title) for title in titles]
    names = max(headers, key=lambda names: sum(map(bool, names)), default=[])
    if by_name(options):
        for name in by_name(options):
            if name != options.column and fold(name) not in map(fold, names):
                return NoSuchColumn(name, names)
        try:
            Names(names).select(options)
        except InputError as error:
            return error if names else NoSuchColumn(by_name(options)[0], names)
    if options.where:
        return InputError("no line passes --where: check its column and value")
    if len(names) > 1 and options.column is None:
        return choose_a_column(names)
    return InputError("no line of numbers was found near the start: check --format and --column")


def _named_fields(title: str) -> list[str]:
    if (delimiter := delimiter_of(title)) != " ":
        return names_in(title, delimiter)
    return [title] if names_in(title, " ") else []
