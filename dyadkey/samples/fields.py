"""Single fields of text: values, indices and column names, as people and programs spell them."""

import math
import re
import unicodedata
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numpy as np

from dyadkey.protocol.errors import InputError, printable
from dyadkey.protocol.types import Array
from dyadkey.samples.decoding import decode, plain

MAX_LINE = 2**17  # characters in a row of a table, or in one field of a longer line

_MISSING = {"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"}
_COMMENT = re.compile(r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)|//")  # not a cell's error
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ ',.]\d{3})+[.,]\d+")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Numbers:
    """Reads values, and remembers whether the file has shown that its commas are decimal."""

    def __init__(self, decimal_comma: bool) -> None:
        self._decimal_comma = decimal_comma

    def parse(self, field: str) -> float | None:
        """None for a missing value."""
        token = bare(field)
        if token.lower() in _MISSING:
            return None
        if _GROUPED.fullmatch(token) or (not self._decimal_comma and _THOUSANDS.fullmatch(token)):
            raise InputError(
                f"{shown(token)} may have a thousands separator: "
                "save the file with decimal points and no thousands separators"
            )
        try:
            value = float(token.replace(",", ".").replace("_", "?"))
        except ValueError:
            hexadecimal = re.fullmatch(r"(0x)?[0-9a-f]+( [0-9a-f]+)*", token.lower())
            fix = "for a hex dump give --format hex" if hexadecimal else "mend the line"
            raise InputError(f"{shown(token)} is not a number: {fix}, or check --column") from None
        if not math.isfinite(value):
            raise InputError(f"{shown(token)} is not a measurement: mend the line")
        self._decimal_comma |= "," in token
        return value


def parse_clean(fields: list[str], dtype: type[np.generic] = np.float64) -> "Array | None":
    """Many fields at once, or None if any of them needs a closer look."""
    try:
        values = np.array(fields, dtype)
    except (ValueError, OverflowError):
        return None
    return values if np.isfinite(values).all() and "_" not in "".join(fields) else None


def parse_index(field: str) -> int:
    """A whole number, or an ISO 8601 time as microseconds since 1970."""
    token = bare(field)
    if not token:
        raise InputError("the index is missing: mend or remove the line")
    number = token.replace(",", ".") if not _THOUSANDS.fullmatch(token) else token
    if is_number(number):
        exact = Decimal(number)
        # A spreadsheet's 1.7E+12 has lost its last digits.
        if exact == int(exact) and int(exact.as_tuple().exponent) <= 0:
            if not -(2**63) <= exact < 2**63:
                raise InputError("the index does not fit in 64 bits")
            return int(exact)
    elif re.match(r"\d{4}-\d\d-\d\d", token):
        try:
            time = datetime.fromisoformat(token)
            return (time.replace(tzinfo=time.tzinfo or UTC) - _EPOCH) // timedelta(microseconds=1)
        except ValueError:
            pass
    raise InputError(
        f"the index {shown(token)} is neither a whole number in full nor a time such as "
        "2030-01-31T12:00:00: give --index a packet counter that both sides log"
    )


def is_number(token: str) -> bool:
    return len(token) <= 100 and bool(_NUMBER.fullmatch(token))


def is_missing(field: str) -> bool:
    return bare(field).lower() in _MISSING


def bare(field: str) -> str:
    """Without the spaces, quotes and spreadsheet guards ('12 and ="12") around it."""
    return field.strip().removeprefix("=").strip("\"'").strip()


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line.lstrip()))


def without_comment(line: str) -> str:
    found = _COMMENT.search(line) if "#" in line or "/" in line else None
    return line[: found.start()] if found else line


def fold(name: str) -> str:
    """What is left of a column's name when case, spaces and quotes do not count."""
    name = decode(name.encode(errors="surrogateescape"))  # an argument in an ASCII locale
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", bare(plain(name))).casefold())


def shown(token: str) -> str:
    """A bad token for an error message. Its digits are hidden if it may hold several samples."""
    if len(token) > 24 or re.search(r"\d\D*[\s;|]\D*\d|\d\D+\d+\D+\d", token):
        token = re.sub(r"\d", "#", token[:25])
    return f"'{printable(token, 24)}'"
