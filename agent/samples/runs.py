"""Text in which every number is a sample, many to a line: `-68;-74;-69;&` or `01101001`."""

import re

import numpy as np

from agent.samples.fields import Numbers, parse_clean, shown, without_comment
from agent.samples.types import NOTHING
from protocol.errors import InputError
from protocol.types import Array

MISSING_VALUE = "a value is missing, and skipping it would put the two sides out of step"
_STAND_IN = "\r"  # for the values of a line that were already given; decoded text has no CR


class Runs:
    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self._padding = ' \t&"' + delimiter  # what may follow the last value of a line
        self._numbers = Numbers(decimal_comma=delimiter == ";")

    def whole(self, line: str) -> Array:
        line = _unbracket(without_comment(line)).rstrip(self._padding)
        given = line.startswith(_STAND_IN)
        line = line.replace(_STAND_IN, "0")
        fields = line.split() if self._delimiter == " " else line.split(self._delimiter)
        fields = fields[given:] if line else []
        values = parse_clean(fields)
        return np.array([self._value(field) for field in fields]) if values is None else values

    def start(self, line: str) -> tuple[Array, str]:
        code = without_comment(line)
        cut = code.rfind(self._delimiter) + 1
        if self._delimiter == " ":
            cut = max(cut, code.rfind("\t") + 1)
        front, rest = _unbracket(line[:cut]), line[cut : len(code) + 64]
        values = front.rstrip(self._padding)
        # The separators stay, because a value after two of them would show a gap.
        separators = re.sub(" +", " ", front[len(values) :])
        separators = separators if len(separators) <= 16 else separators[:15] + self._delimiter
        return self.whole(front), (_STAND_IN if values else "") + separators + rest

    def _value(self, field: str) -> float:
        value = self._numbers.parse(field)
        if value is None:
            raise InputError(f"{MISSING_VALUE}: mend the line")
        return value


class BitStrings:
    def whole(self, line: str) -> Array:
        digits = "".join(without_comment(line).split())
        if stray := re.search("[^01]", digits):
            raise InputError(f"{shown(stray[0])} is among 0s and 1s: mend it, or check --format")
        return np.frombuffer(digits.encode(), np.uint8) & 1

    def start(self, line: str) -> tuple[Array, str]:
        cut = len(line) - len(line.lstrip("01 \t"))
        rest = line[cut : cut + 64]
        return self.whole(line[:cut]) if cut else NOTHING.values, rest


def _unbracket(line: str) -> str:
    """A printed list is a run too."""
    return line.replace("[", " ").replace("]", " ")
