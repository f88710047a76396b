"""Applies the flags to formats that hold arrays of numbers, each with a row for a measurement."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate
from math import prod

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.types import Array
from dyadkey.samples.columns import ALL, Names, Selection, side_columns
from dyadkey.samples.reading import Reading
from dyadkey.samples.text.cells import labelled
from dyadkey.samples.text.fields import label
from dyadkey.samples.text.indices import Index, quantity
from dyadkey.samples.types import NOTHING, Piece

MAX_WIDTH = 2**14
MAX_LOADED = 2**28  # bytes of a file that cannot be streamed
_BLOCK = 2**17  # values


def records(chunks: Iterable[bytes], size: int) -> Iterator[tuple[bytes, int]]:
    """For each chunk, the records that are now whole, and the number of bytes left over."""
    rest = bytearray()
    for chunk in chunks:
        if not rest and len(chunk) % size == 0:
            yield chunk, 0
            continue
        rest += chunk
        end = len(rest) - len(rest) % size
        block = bytes(rest[:end])
        del rest[:end]
        yield block, len(rest)


def refuse_endless(reading: Reading, what: str) -> None:
    if reading.origin.endless:
        raise InputError(f"{what} must be read whole, so it cannot grow: leave out --follow")


class Picker:
    """Columns are numbered across the arrays. The second column of `csi` is also `csi.2`."""

    def __init__(self, reading: Reading, default: str = ALL, unit: str = "row") -> None:
        """`default` stands in for --column."""
        self._reading = reading
        self._default = default
        reading.unit = unit
        options = reading.options
        self._plain = options.column is None and default == ALL and not side_columns(options)
        self._selections: dict[tuple[int, ...], tuple[Names, Selection]] = {}
        self._index: Index | None = None
        self._width = 0

    def pick_all(self, arrays: Mapping[str, Array]) -> Iterator[Piece]:
        """Of a whole file. With --transpose, the last axis counts the rows."""
        if self._reading.options.transpose:
            arrays = {name: np.moveaxis(array, -1, 0) for name, array in arrays.items()}
        rows = min(map(len, arrays.values()))
        step = max(16, _BLOCK // max(1, sum(prod(array.shape[1:]) for array in arrays.values())))
        for start in range(0, rows, step):
            yield from self.pick({name: array[start:][:step] for name, array in arrays.items()})

    def pick(self, arrays: Mapping[str, Array], numbers: "Array | None" = None) -> Iterator[Piece]:
        """Of the next rows. `numbers` are for messages, if the rows are not simply counted."""
        tables = [array.reshape(len(array), -1) for array in arrays.values()]
        widths = tuple(table.shape[1] for table in tables)
        if self._plain and widths == (1,):
            yield Piece(tables[0][:, 0])
            return
        if numbers is None:
            numbers = self._reading.line + np.arange(len(tables[0]))
            self._reading.line += len(numbers)
        names, chosen = self._select(list(arrays), widths)
        starts = [0, *accumulate(widths)]

        def columns(places: Iterable[int]) -> list[Array]:
            owners = np.searchsorted(starts, places := list(places), "right") - 1
            return [tables[k][:, at - starts[k]] for k, at in zip(owners, places, strict=True)]

        for place, condition in chosen.where:
            keep = np.array([condition.holds(cell) for cell in _cells(columns([place])[0])], bool)
            tables, numbers = [table[keep] for table in tables], numbers[keep]
        if not len(numbers) or not self._fits(len(chosen.values), numbers):
            yield NOTHING
            return
        whole = len(tables) == 1 and chosen.values == tuple(range(widths[0]))
        values = tables[0] if whole else np.stack(columns(chosen.values), axis=1)
        as_label = quantity if self._reading.survey else label
        labels = [list(map(as_label, _cells(column))) for column in columns(chosen.labels)]
        index = None
        if chosen.index is not None:
            index = self._indices(columns([chosen.index])[0], names[chosen.index], numbers)
        timed = self._index is not None and self._index.timed
        table = np.array(labels, np.int64).T
        yield labelled(self._reading.options, values, index, timed, table, numbers)

    def _select(self, arrays: list[str], widths: tuple[int, ...]) -> tuple[Names, Selection]:
        if not 0 < sum(widths) <= MAX_WIDTH:
            raise InputError(
                f"a row has {sum(widths):,} values, and the limit is {MAX_WIDTH:,}: "
                "if the columns are the measurements, give --transpose"
            )
        if widths not in self._selections:
            names = Names(
                [
                    f"{name}.{place + 1}" if name and width > 1 else name
                    for name, width in zip(arrays, widths, strict=True)
                    for place in range(width)
                ],
                nested=True,
            )
            self._selections[widths] = names, names.select(self._reading.options, self._default)
        names, chosen = self._selections[widths]
        if not self._width:
            names.describe(chosen, self._reading)
        return names, chosen

    def _fits(self, width: int, numbers: Array) -> bool:
        self._width = self._width or width
        if width != self._width:
            cause = f"the row has {width} values, not {self._width}: choose one kind with --where"
            for number in numbers.tolist():
                self._reading.damaged(number, InputError(cause))
        return width == self._width

    def _indices(self, column: Array, name: str, numbers: Array) -> Array:
        if self._index is None:
            self._index = Index(name)
            self._index.settle(_cells(column[:64]), tolerant=False)
        if column.dtype.kind in "iu" and column.max() < 2**63:
            return column.astype(np.int64)
        cells = _cells(column)
        if (indices := self._index.many(cells)) is None:
            for number, cell in zip(numbers.tolist(), cells, strict=True):
                try:
                    self._index.one(cell)
                except InputError as error:
                    raise self._reading.fault(number, error) from None
        assert indices is not None
        return indices


def _cells(column: Array) -> list[str]:
    """As text, so that a value means the same here as in the other side's table."""
    return list(map(str, column.tolist()))
