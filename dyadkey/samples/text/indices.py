"""An index column: counters, and times in their common spellings."""

import functools
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.types import Array
from dyadkey.samples.text.fields import THOUSANDS, bad_field, bare, is_number, label, parse_clean

_FEW, _SEVERAL = 3, 16  # rows that show what an index is
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EPOCH_SECONDS = 10**9, 4 * 10**9  # the years 2001 to 2096
_TIME_NAME = re.compile(r"(?i)time|stamp|epoch|sec|^\W*ts?\b")
_CLOCK = re.compile(
    r"(?ix)(?P<before>.*?[\s_T:,])??(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})"
    r"(?::(?P<second>[0-9]{2})(?:[.,:](?P<fraction>[0-9]+))?)?\s*(?P<half>[ap]m)?"
    r"\s*(?:[a-z]{1,5})?\s*(?:(?P<sign>[-+])(?P<hours>[0-9]{2}):?(?P<minutes>[0-9]{2})?)?"
    r"(?P<after>\s+[0-9]{4})?"
)
_STAMP = re.compile(r"(\d{4}-?\d\d-?\d\d)[T_ -](\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?:[._](\d+))?Z?")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"


class Index:
    """Reads one file's indices, once `settle` has seen the first of them."""

    def __init__(self, name: str) -> None:
        self._named_as_time = bool(_TIME_NAME.search(name))
        self._scaled = False
        self.timed = False
        self.month_first = False
        """Whether the first dates could be read either way."""

    def rows_needed(self, first: str) -> int:
        """Seconds may start 0.0, 1.0, 1.5, and a counter may be written 7.0, 8.0."""
        unclear = "." in first or self._named_as_time
        return _SEVERAL if unclear and _whole(bare(first)) is not None else _FEW

    def settle(self, fields: Sequence[str], tolerant: bool) -> None:
        """`tolerant` says that one of the fields may be garbled."""
        tokens = [bare(field) for field in fields[: self.rows_needed(fields[0])]]
        numbers = [number for token in tokens if (number := _whole(token)) is not None]
        times = sum(_whole(token) is None and _time(token) is not None for token in tokens)
        self._scaled = times > (tolerant and len(numbers) > 1)
        self.month_first = bool(re.match(r"(0?[1-9]|1[0-2])/(0?[1-9]|1[0-2])/", tokens[0]))
        units = [10**3, 10**6, 10**9] + [1] * self._named_as_time  # a counter can reach 10^9
        low, high = _EPOCH_SECONDS
        usual = sorted(numbers)[len(numbers) // 2] if numbers else 0
        self.timed = self._scaled or any(low * unit <= usual < high * unit for unit in units)

    def one(self, field: str) -> int:
        token = bare(field)
        if not token:
            raise InputError("the index is missing: mend or remove the line")
        index = _time(token) if self._scaled else _whole(token)
        if index is None:
            cause = (
                "is neither a whole number in full nor a time such as 2030-01-31T12:00:00"
                if _time(token) is None
                else "is a time, but the first rows have whole numbers"
            )
            advice = "give --index a counter or a time that both sides log"
            raise bad_field(token, f"{cause}: {advice}", "the index")
        if not -(2**63) <= index < 2**63:
            raise InputError("the index does not fit in 64 bits")
        return index

    def many(self, fields: list[str]) -> "Array | None":
        """None if one of them is faulty."""
        if not self._scaled:
            if (whole := parse_clean(fields, np.int64)) is not None:
                return whole
        elif (seconds := parse_clean(fields)) is not None:
            plain = not re.search("[eE]", "".join(fields)) and max(map(len, fields)) <= 100
            if plain and np.abs(seconds).max() < 1e11:
                return np.rint(seconds * 1e6).astype(np.int64)
        try:
            return np.array([self.one(field) for field in fields], np.int64)
        except InputError:
            return None


def quantity(field: str) -> int:
    """Any field as an int64: a whole number, a fraction or a time in millionths, or a label."""
    token = bare(field)
    number = _time(token) if "." in token or _whole(token) is None else _whole(token)
    return number if number is not None and abs(number) < 2**63 else label(field)


def _exact(token: str) -> Decimal | None:
    number = token if THOUSANDS.fullmatch(token) else token.replace(",", ".")
    if not is_number(number):
        return None
    exact = Decimal(number)
    return exact if int(exact.as_tuple().exponent) <= 0 else None  # 1.7E+12 has lost its digits


def _whole(token: str) -> int | None:
    exact = _exact(token)
    return int(exact) if exact is not None and exact == int(exact) else None


def _time(token: str) -> int | None:
    """Microseconds since 1970, or since midnight. A time with no zone counts as UTC."""
    if len(token) > 100:
        return None
    if re.match(r"\d{4}-\d\d-\d\d", token):
        with suppress(ValueError, OverflowError):
            time = datetime.fromisoformat(token)
            return (time.replace(tzinfo=time.tzinfo or UTC) - _EPOCH) // timedelta(microseconds=1)
    if is_number(number := token.replace(",", ".")):
        if int(Decimal(number).as_tuple().exponent) > 0:
            return None
        value = float(number)
        return round(value * (1e6 if abs(value) < 1e11 else 1e3))  # larger ones are milliseconds
    if stamp := _STAMP.fullmatch(token):
        token = "{} {}:{}:{}.{}".format(*stamp.groups("0"))
    clock = _CLOCK.fullmatch(token.strip("[]()"))
    return _microseconds(clock.groupdict("")) if clock else None


def _microseconds(part: dict[str, str]) -> int | None:
    day = (part["before"] + part["after"]).strip()
    days = _days(day) if day else 0
    hour, minute, second = (int(part[name] or 0) for name in ("hour", "minute", "second"))
    # Without a date, 12:00 may be hours and minutes, or minutes and seconds.
    if days is None or hour > 23 or minute > 59 or second > 60 or not (day or part["second"]):
        return None
    if part["half"]:
        hour = hour % 12 + 12 * (part["half"].lower() == "pm")
    zone = 60 * int(part["hours"] or 0) + int(part["minutes"] or 0)
    minutes = (24 * days + hour) * 60 + minute - (-zone if part["sign"] == "-" else zone)
    return (60 * minutes + second) * 10**6 + int(part["fraction"][:6].ljust(6, "0"))


@functools.lru_cache(16)
def _days(text: str) -> int | None:
    """Since 1970. Each row is read by itself, so that both sides read a date alike."""
    digits = re.findall("[0-9]+", text)
    if len(digits) == 1 and len(digits[0]) == 8:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    numbers = list(map(int, digits))
    named = re.search(_MONTHS.replace(" ", "|"), text.lower())
    if named and len(numbers) in (1, 2):
        numbers += [2000] * (len(numbers) == 1)  # syslog gives no year, so take a leap year
        numbers.insert(1, _MONTHS.split().index(named[0]) + 1)
    if len(numbers) != 3:
        return None
    year, month, day = numbers if len(digits[0]) == 4 else numbers[::-1]
    if "/" in text and not named and len(digits[0]) != 4 and day <= 12:
        month, day = day, month
    try:
        return (date(year + 2000 * (year < 100), month, day) - _EPOCH.date()).days
    except (ValueError, OverflowError):
        return None
