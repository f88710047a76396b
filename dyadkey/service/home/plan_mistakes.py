"""These functions say what is wrong with a plan, and where, in the words of the file."""

import re
from collections.abc import Iterator
from difflib import get_close_matches
from typing import Any, TypeAlias, get_args

from pydantic import BaseModel, ValidationError

from dyadkey.protocol.errors import printable
from dyadkey.protocol.plan import Draft
from dyadkey.samples.decoding import plain

# What a plan file may hold is read off the plan's own model.


def canonical(word: str) -> str:
    """Return a key or a choice as the model spells it: in lower case, with underscores."""
    return re.sub(r"[ -]", "_", plain(word).strip().lower())


def sub_table(model: type[BaseModel], name: str) -> type[BaseModel] | None:
    """Return the model of the TOML table that this field holds, or None if it holds none."""
    models = (
        part
        for part in _parts_of_field(model, name)
        if isinstance(part, type) and issubclass(part, BaseModel)
    )
    return next(models, None)


def choices(model: type[BaseModel], name: str) -> list[str]:
    """Return the words that this field may be set to, if it takes a fixed set of them."""
    return [part for part in _parts_of_field(model, name) if isinstance(part, str)]


def _parts_of_field(model: type[BaseModel], name: str) -> Iterator[Any]:
    """Yield the field's type, and every type and literal value that is nested in it."""
    field = model.model_fields.get(name)
    parts: list[Any] = [field.annotation] if field else []
    while parts:
        part = parts.pop()
        yield part
        parts += get_args(part)


FieldPath: TypeAlias = tuple[str | int, ...]

_WORDING = {
    "int_type": "must be a whole number, without quotes",
    "tuple_type": "must be a list in square brackets",
    "model_type": "must be a table",
    "bool_type": "must be true or false",
    "bool_parsing": "must be true or false",
    "too_short": "has too few entries (at least {min_length})",
    "too_long": "has too many entries (at most {max_length})",
    "greater_than_equal": "must be at least {ge}",
    "less_than_equal": "must be at most {le}",
}


class MistakeError(Exception):
    """A plan has a mistake at `place`, which is a path of keys and list positions.

    The path is empty for a mistake in the plan as a whole.
    """

    def __init__(self, place: FieldPath, cause: str) -> None:
        self.place = place
        self.cause = cause


def first_mistake(error: ValidationError) -> MistakeError:
    """Return the one of pydantic's complaints that the user should mend first, reworded."""
    # A misspelt key also makes a field missing, and the misspelling is what to mend.
    details = min(error.errors(include_url=False), key=lambda e: e["type"] != "extra_forbidden")
    kind, place = details["type"], details["loc"]
    if kind == "extra_forbidden":
        return MistakeError(place, f"is not a field of a plan{_suggest_field(place)}")
    if kind == "missing":
        options = choices(_model_at(place), str(place[-1]))
        advice = f": set it to one of {', '.join(reversed(options))}" if options else ""
        return MistakeError(place, f"is missing{advice}")
    if kind == "value_error":
        cause = str(details["ctx"]["error"])
        return MistakeError(place, f"is wrong: {cause}" if place else cause)
    if kind in _WORDING:
        return MistakeError(place, _WORDING[kind].format(**details.get("ctx", {})))
    cause = re.sub(r"^\w+ should", "must", details["msg"])
    if kind == "literal_error" and isinstance(details["input"], str):
        cause += _did_you_mean(details["input"], choices(_model_at(place), str(place[-1])))
    return MistakeError(place, cause)


def describe(mistake: MistakeError, text: str) -> str:
    """Return the message for a mistake, with its line number if it is found in the plan's text."""
    keys = [part for part in mistake.place if isinstance(part, str)]
    name = printable(".".join(keys), 80)
    if positions := [part for part in mistake.place if isinstance(part, int)]:
        name = f"entry {positions[0] + 1} of {name}"
    # A rule about the whole plan names the field that it is about.
    named = [word for word in re.findall(r"\w+", mistake.cause) if word in Draft.model_fields]
    line = _line_of(keys or named[:1], text)
    return (f"line {line}: " if line else "") + f"{name} {mistake.cause}".lstrip()


def _line_of(keys: list[str], text: str) -> int | None:
    """Return the number of the line that sets these keys, or that opens the nearest table around
    them. Return None if there is neither."""
    lines: dict[tuple[str, ...], int] = {}
    table: tuple[str, ...] = ()
    for number, line in enumerate(text.split("\n"), 1):
        if found := re.match(r"""\s*+(\[*+)([\w\s."'-]++)(?:=|\])""", line):
            path = tuple(canonical(key.strip(" \t\"'")) for key in found[2].split("."))
            if found[1]:  # The line opens a [table].
                table = path
            else:
                path = table + path
            lines.setdefault(path, number)
    paths = (tuple(keys[:length]) for length in range(len(keys), 0, -1))
    return next((lines[path] for path in paths if path in lines), None)


def _suggest_field(place: FieldPath) -> str:
    """Return advice to append for an unknown key: where it belongs, or what may be meant."""
    key, known = str(place[-1]), list(_model_at(place).model_fields)
    if len(place) > 1 and key in Draft.model_fields:
        return "; move it above the first [table]"
    for table in Draft.model_fields:
        if (inner := sub_table(Draft, table)) and key in inner.model_fields:
            return f"; did you mean to put it under [{table}]?"
    return _did_you_mean(key, known) or f"; the fields here are {', '.join(known)}"


def _did_you_mean(word: str, known: list[str]) -> str:
    close = get_close_matches(canonical(word[:100]), known, 1)
    return f"; did you mean {close[0]}?" if close else ""


def _model_at(place: FieldPath) -> type[BaseModel]:
    """Return the model of the table that holds the last key of this path."""
    model: type[BaseModel] = Draft
    for key in place[:-1]:
        model = sub_table(model, str(key)) or model
    return model
