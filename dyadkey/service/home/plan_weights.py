"""A plan's weights become exact integers here, whether they are decimals or come from a CSV
file."""

import re
from collections.abc import Iterator
from decimal import Decimal
from math import gcd, lcm
from pathlib import Path
from typing import Any

from dyadkey.protocol.errors import InputError, printable
from dyadkey.protocol.plan import MAX_JOINT
from dyadkey.samples.decoding import name_of, plain, read_text
from dyadkey.samples.text.fields import bare, fold, is_comment, is_number, without_comment
from dyadkey.samples.text.header import delimiter_of
from dyadkey.samples.text.table import split
from dyadkey.service.home.plan_mistakes import MistakeError

MAX_JOINT_BYTES = 2**27
_MAX_DIGITS = 80  # on either side of the point, before common factors are taken out
_MAX_TITLE_LINES = 100
_PLAIN_ROWS = re.compile(r"(?:[0-9]{1,7},[0-9]{1,7},[0-9]{1,39}\n)++")

JointRow = tuple[int, int, int | Decimal]


def whole_weights(weights: list[Any], field: str) -> list[int]:
    """Return the weights as integers. If any has a fraction, they become the least integers that
    are in the same ratio."""
    for number, weight in enumerate(weights):
        if fault := _problem_with(weight):
            raise MistakeError((field, number), fault)
    whole = _scaled(weights)
    if max(whole, default=0) >= 2**128:
        raise MistakeError((field,), "needs weights of 2^128 or more to be exact: round them")
    return whole


def read_joint(path: Path) -> list[tuple[int, int, int]]:
    """Return the rows of x, y and whole weight in a CSV file, or raise InputError."""
    text = plain(read_text(path, MAX_JOINT_BYTES)).rstrip() + "\n"
    if text.count("\n") > 2 * MAX_JOINT + _MAX_TITLE_LINES:  # This leaves room for blank lines.
        raise _too_many_rows(path)
    body = text.removeprefix("x,y,weight\n")
    if _PLAIN_ROWS.fullmatch(body):  # A file as `write_plan` writes it is read the quick way.
        if body.count("\n") > MAX_JOINT:
            raise _too_many_rows(path)
        numbers = map(int, body.replace(",", " ").split())
        return list(zip(numbers, numbers, numbers, strict=True))  # Each row takes the next three.
    try:
        rows = list(_rows(text.split("\n")))
    except InputError as error:
        raise InputError(f"{name_of(path)}: {error}") from None
    if len(rows) > MAX_JOINT:
        raise _too_many_rows(path)
    if not rows:
        raise InputError(f"{name_of(path)}: there are no rows of x, y, weight in it")
    weights = whole_weights([row[2] for row in rows], "joint")
    return [(x, y, weight) for (x, y, _), weight in zip(rows, weights, strict=True)]


def _problem_with(weight: object) -> str | None:
    """Return why this value cannot be a weight, or None if it can."""
    if type(weight) is int:
        return "has a negative weight" if weight < 0 else None
    if not isinstance(weight, Decimal) or not weight.is_finite():
        return "must have a number as its weight, without quotes"
    if weight.adjusted() > _MAX_DIGITS or int(weight.as_tuple().exponent) < -_MAX_DIGITS:
        return "has a weight with too many digits: round it"
    return "has a negative weight" if weight < 0 else None


def _scaled(weights: list[int | Decimal]) -> list[int]:
    ratios = [weight.as_integer_ratio() for weight in weights]
    denominators = {denominator for _, denominator in ratios}
    scale = lcm(*denominators)
    whole = [numerator * (scale // denominator) for numerator, denominator in ratios]
    common = gcd(*whole) if scale > 1 else 1
    return [weight // common for weight in whole]


def _rows(lines: list[str]) -> Iterator[JointRow]:
    """Yield x, y and weight from each line. Skip blank lines and repeats of the header."""
    start, delimiter, places, width = _layout(lines)
    # Where semicolons separate the fields, the point separates thousands.
    thousands = re.compile(r"[1-9]\d?\d?" + (r"\." if delimiter == ";" else ",") + r"\d{3}")
    for number, line in enumerate(lines[start:], start + 1):
        fields = split(without_comment(line), delimiter)
        if not "".join(fields).strip() or (start and line == lines[start - 1]):
            continue
        try:
            if len(fields) <= max(places) or "".join(fields[width:]).strip():
                raise InputError(f"the row has {len(fields)} fields; write x, y, weight")
            x, y, weight = (_parse_number(fields[place], thousands) for place in places)
            if x != int(x) or y != int(y):
                raise InputError("x and y must be whole numbers")
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
        yield int(x), int(y), weight


def _layout(lines: list[str]) -> tuple[int, str, list[int], int]:
    """Return the index of the first row's line, the delimiter, the columns of x, y and weight, and
    the number of fields in a row."""
    title = ""
    for start, line in enumerate(lines[:_MAX_TITLE_LINES]):
        fields = split(without_comment(line), delimiter := delimiter_of(line))
        numeric = [is_number(bare(field).replace(",", ".")) for field in fields]
        if sum(numeric) < 2 and not (delimiter != " " and numeric[0]):
            if line.strip(" \t,;") and not is_comment(line):
                title = line
            continue
        names = [fold(name) for name in split(title, delimiter)]
        others = [place for place, name in enumerate(names) if name not in ("x", "y", "")]
        if "x" in names and "y" in names and ("weight" in names or len(others) == 1):
            weight = names.index("weight") if "weight" in names else others[0]
            return start, delimiter, [names.index("x"), names.index("y"), weight], len(names)
        return start, delimiter, [0, 1, 2], 3
    raise InputError("no row of x, y, weight was found near the start")


def _parse_number(field: str, thousands: re.Pattern[str]) -> int | Decimal:
    """Return a field's exact value. Refuse one that may have a thousands separator."""
    if field.isdecimal() and len(field) < _MAX_DIGITS:
        return int(field)
    token = bare(field)
    if not token:
        raise InputError("a field is empty; write x, y, weight")
    if not is_number(decimal := token.replace(",", ".")) or decimal.startswith("-"):
        raise InputError(f"'{printable(token, 40)}' is not a number of 0 or more")
    if thousands.fullmatch(token):
        raise InputError(f"'{token}' may have a thousands separator: save the file without them")
    return Decimal(decimal)


def _too_many_rows(path: Path) -> InputError:
    return InputError(f"{name_of(path)}: over the limit of {MAX_JOINT} rows")
