"""Matches --column and --index to the names in a table's header."""

import re
from dataclasses import replace

from dyadkey.protocol.errors import InputError, printable
from dyadkey.samples.fields import bare, fold, without_comment
from dyadkey.samples.options import ReadOptions
from dyadkey.samples.table import Columns, split

_DELIMITERS = ";\t|, "  # the comma comes late, since it may be a decimal one
_MAX_LISTED = 30


def delimiter_of(line: str) -> str:
    unquoted = re.sub(r'"[^"]*"', "x", without_comment(line)).strip()
    return next((delimiter for delimiter in _DELIMITERS if delimiter in unquoted), " ")


def position(name: str) -> int | None:
    """Columns can be given by number, from 1."""
    return int(name) - 1 if re.fullmatch(r"[1-9][0-9]{0,3}", name) else None


def find_header(line: str, options: ReadOptions) -> Columns | None:
    """The columns, if this line has the wanted names. It may be a comment, as NumPy writes it."""
    wanted = {
        fold(name)
        for name in (options.column, options.index)
        if name is not None and position(name) is None
    }
    for text in dict.fromkeys([uncommented(line), line]):
        if wanted == {fold(text)} and None in (options.column, options.index):
            return replace(choose_columns([text], "\t", options), header=line)
        delimiters = [delimiter for delimiter in _DELIMITERS[:-1] if delimiter in text.strip()]
        for delimiter in delimiters or " ":
            names = split(text, delimiter)
            if wanted <= set(map(fold, names)):
                return replace(choose_columns(names, delimiter, options), header=line)
    return None


def names_in(line: str, delimiter: str) -> list[str]:
    """The line's fields if they could be names. Errors list names, so none may be a sample."""
    names = split(line, delimiter)
    return [] if any(map(_may_be_sample, names)) else names


def uncommented(line: str) -> str:
    return re.sub(r"^\s*(#|//)\s*", "", line)


def choose_columns(names: list[str], delimiter: str, options: ReadOptions) -> Columns:
    """Without --column, the values are in the one named column that is not the index."""
    index = None if options.index is None else _locate(options.index, names)
    if options.column is not None:
        value = _locate(options.column, names)
    else:
        others = [place for place in range(len(names)) if place != index]
        others = [place for place in others if bare(names[place])] or others
        if not others:
            raise InputError("the index is the only column: there are no samples beside it")
        if len(others) > 1:
            raise InputError(f"choose the samples with --column. {_listing(names)}")
        value = others[0]
    if value == index:
        raise InputError("--column and --index name the same column")
    return Columns(delimiter, len(names), value, index)


def no_such_column(titles: list[str], options: ReadOptions) -> InputError:
    """The error for a text whose samples were not found. `titles` are its lines of words."""
    headers = [_named_fields(title) for title in titles]
    names = max(headers, key=lambda names: sum(map(bool, names)), default=[])
    missing = [
        name
        for name in (options.column, options.index)
        if name is not None and position(name) is None and fold(name) not in map(fold, names)
    ]
    if missing:
        return InputError(f"no column is named '{printable(missing[0])}'. {_listing(names)}")
    if len(names) > 1 and options.column is None:
        return InputError(f"choose the samples with --column. {_listing(names)}")
    return InputError("no line of numbers was found near the start: check --format and --column")


def _locate(name: str, names: list[str]) -> int:
    if (place := position(name)) is not None:
        if place >= len(names):
            raise InputError(f"there is no column {name}: the table has {len(names)}")
        return place
    exact = [place for place, found in enumerate(names) if bare(found) == name]
    places = exact or [place for place, found in enumerate(names) if fold(found) == fold(name)]
    if len(places) > 1:
        raise InputError(
            f"columns {places[0] + 1} and {places[1] + 1} are both named '{printable(name)}': "
            "give the number instead"
        )
    return places[0]


def _named_fields(title: str) -> list[str]:
    if (delimiter := delimiter_of(title)) != " ":
        return names_in(title, delimiter)
    return [title] if names_in(title, " ") else []


def _may_be_sample(field: str) -> bool:
    """`-68`, `rssi=-68` or `12:00:01`, but not `Channel 1`."""
    return bool(re.search(r"^\W*+\d[\d\Wa-fA-F]*+$|[:=]\s*+[-+]?\d|\s-\d", field))


def _listing(names: list[str]) -> str:
    if not any(map(bare, names)):
        return "The columns have no names: give a number, counting from 1"
    listed = ", ".join(f"'{printable(bare(name), 40)}'" for name in names[:_MAX_LISTED])
    return f"The columns are {listed}" + (", ..." if len(names) > _MAX_LISTED else "")
