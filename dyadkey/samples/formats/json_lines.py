"""JSON lines: a value a line. A column is a path, such as `up.rx.0.rssi`."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import accumulate
from typing import Any

from dyadkey.protocol.errors import InputError
from dyadkey.samples.columns import Names, NoSuchColumn, Selection, conditions
from dyadkey.samples.options import ReadOptions
from dyadkey.samples.reading import Reading
from dyadkey.samples.text.cells import Cells, RowBuilder
from dyadkey.samples.text.fields import MAX_LINE, fold, is_comment, is_number
from dyadkey.samples.text.lines import TOO_LONG, WholeLines, texts_of
from dyadkey.samples.types import Piece

MAX_DEPTH = 32
_MAX_PATH = 256  # characters
_PATIENCE = 1000  # lines without the samples' path, before any with it
_MAX_SHAPES = 64
_NOT_JSON = "the line is not one whole JSON value: mend it, or make lines with jq -c '.[]'"
# Numbers stay text, so that they are read just as those in a table are.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_OBJECT = re.compile(r'\{\s*"')
_STRING = re.compile(r'"(?:[^"\\]|\\.)*+"?')


def read(chunks: Iterator[bytes], reading: Reading) -> Iterator[Piece]:
    return JsonLines(reading).read(texts_of(chunks, reading))


def is_object(line: str) -> bool:
    return bool(_OBJECT.match(line.lstrip())) and line.rstrip(" \t,").endswith("}")


def has_columns(line: str, options: ReadOptions) -> bool:
    """Whether the line ends in an object that has numbers where the flags say."""
    if not _OBJECT.search(line):
        return False
    try:
        leaves = _leaves(line)
        chosen = _names(leaves).select(_with_paths(options))
    except InputError:
        return False
    return is_number(list(leaves.values())[chosen.values[0]])


class JsonLines:
    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._options = _with_paths(reading.options)
        self._conditions = conditions(self._options)
        self._builder = RowBuilder(reading, False, (self._options.index or "").split(".")[-1])
        self._selections: dict[tuple[str, ...], Selection] = {}
        self._unmet: InputError | None = None
        """Why lines were passed over, while none has had the samples."""
        self._found = False

    def read(self, texts: Iterable[str]) -> Iterator[Piece]:
        self._reading.cuts = "lines"
        for block in WholeLines(texts, self._reading):
            yield from self._builder.one_by_one(self._rows(block.split("\n")[:-1]))
        yield from self._builder.one_by_one(iter([]), last=True)
        if self._unmet and not self._found:
            raise self._unmet

    def _rows(self, lines: list[str]) -> Iterator[Cells]:
        reading = self._reading
        for line in lines:
            number, reading.line = reading.line, reading.line + 1
            if line.strip() in ("", "[", "]") or is_comment(line):  # brackets may wrap the lines
                continue
            try:
                if cells := self._cells(number, line):
                    yield cells
            except InputError as error:
                if not self._found and not isinstance(error, _NotJson) and self._gives_up(error):
                    raise reading.fault(number, error) from None
                if self._found or isinstance(error, _NotJson):
                    self._pass_over(number, error)

    def _pass_over(self, number: int, error: InputError) -> None:
        if self._reading.origin.torn and number == 1:
            self._reading.skip(number, error)
        else:
            self._reading.damaged(number, error)

    def _gives_up(self, error: InputError) -> bool:
        """With an index, the first lines may be lost packets or other messages."""
        self._unmet = self._unmet or error
        may_wait = isinstance(error, NoSuchColumn) and self._options.index is not None
        return not may_wait or self._reading.line > _PATIENCE

    def _cells(self, number: int, line: str) -> Cells | None:
        if self._conditions and not _OBJECT.search(line):
            return None  # other output
        leaves = _leaves(line)
        if not self._passes(leaves):
            self._unmet = self._unmet or InputError("no line passes --where: check it")
            return None
        try:
            chosen = self._select(leaves)
        except NoSuchColumn:
            index = fold(self._options.index or "")
            if self._found and index in map(fold, leaves) and index:
                return None  # a packet that was not received
            raise
        cells = list(leaves.values())
        index = "" if chosen.index is None else cells[chosen.index]
        values, labels = ([cells[at] for at in places] for places in (chosen.values, chosen.labels))
        return Cells(number, values, index, labels)

    def _passes(self, leaves: dict[str, str]) -> bool:
        if not self._conditions:
            return True
        folded = {fold(path): cell for path, cell in leaves.items()}
        return all(
            (cell := folded.get(fold(each.column))) is not None and each.holds(cell)
            for each in self._conditions
        )

    def _select(self, leaves: dict[str, str]) -> Selection:
        if (paths := tuple(leaves)) not in self._selections:
            names = _names(leaves)
            is_array = all(path.split(".")[0].isdigit() for path in paths)
            chosen = names.select(self._options, "all" if is_array else None)
            if not self._found:
                names.describe(chosen, self._reading)
                if self._options.column is None and not is_array:  # so that it cannot wander
                    spec = ",".join(self._reading.columns)
                    self._options = replace(self._options, column=spec or None)
            if len(self._selections) >= _MAX_SHAPES:
                self._selections.clear()
            self._selections[paths], self._found = chosen, True
        return self._selections[paths]


class _NotJson(InputError):
    pass


def _names(leaves: dict[str, str]) -> Names:
    return Names(list(leaves), nested=True, numbered=False)


def _with_paths(options: ReadOptions) -> ReadOptions:
    """`$.rx[0].rssi` is `rx.0.rssi`."""

    def dotted(path: str) -> str:
        return re.sub(r"(^|,)\$?\.", r"\1", re.sub(r"\[(\d+|\*)\]", r".\1", path))

    return replace(
        options,
        column=options.column and dotted(options.column),
        index=options.index and dotted(options.index),
        match=options.match and dotted(options.match),
        public=tuple(map(dotted, options.public)),
        where=tuple(f"{dotted(each.column)}={each.value}" for each in conditions(options)),
    )


def _leaves(line: str) -> dict[str, str]:
    """By path. Text before an object, such as a topic or a time stamp, is left out."""
    if len(line) > MAX_LINE:
        raise _NotJson(TOO_LONG)
    text = line.strip().removesuffix(",")
    if not text.startswith("{") and (start := _OBJECT.search(text)):
        before = text[: start.start()]
        if not re.fullmatch(r"[\[\s]*", before) and '"' not in before:
            text = text[start.start() :]
    if text.count("[") + text.count("{") > MAX_DEPTH:
        steps = (1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", _STRING.sub("", text)))
        if max(accumulate(steps), default=0) > MAX_DEPTH:
            raise _NotJson(f"the JSON is nested more than {MAX_DEPTH} deep")
    try:
        value = _DECODER.decode(text)
    except ValueError:
        raise _NotJson(_NOT_JSON) from None
    leaves: dict[str, str] = {}
    _flatten(value, "", leaves)
    return leaves or {"": ""}


def _flatten(value: Any, path: str, leaves: dict[str, str]) -> None:
    if isinstance(value, str):
        leaves[path[1:]] = value
    elif isinstance(value, dict | list):
        if len(path) > _MAX_PATH:
            raise _NotJson(f"a path is over the limit of {_MAX_PATH} characters")
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            _flatten(inner, f"{path}.{key}", leaves)
    else:
        leaves[path[1:]] = "" if value is None else str(int(value))
