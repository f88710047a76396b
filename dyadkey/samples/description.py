"""How a file was read, in one line, so that a misreading shows at once."""

from dataclasses import dataclass
from itertools import groupby

from dyadkey.protocol.errors import printable
from dyadkey.samples.formats import FORMATS
from dyadkey.samples.reading import Reading
from dyadkey.samples.types import Rows

_FIRST = 100  # rows whose range is shown
_MAX_NAMED = 4


@dataclass(frozen=True, repr=False)
class Description:
    format: str
    rows: int
    width: int
    columns: tuple[str, ...]
    """Of the samples, as --column takes them. Empty where the format has none."""
    other_columns: tuple[str, ...]
    """Those that no flag uses."""
    index: str | None
    timed: bool
    notes: tuple[str, ...]
    low: float
    high: float
    """Of the first values."""
    whole: bool = True
    """Whether the source was read to its end."""

    @property
    def public(self) -> str:
        """Without any value, for a log."""
        count = f"{self.rows:,} row{'s' * (self.rows != 1)}"
        parts = [
            FORMATS[self.format].title,
            count + f" of {self.width:,} values" * (self.width > 1),
        ]
        parts[-1] = "at least " * (not self.whole) + parts[-1]
        if self.columns and (self.other_columns or self.columns != ("1",) or self.index):
            parts.append(f"column{'s' * (len(self.columns) > 1)} {_summary(self.columns)}")
        if self.index is not None:
            parts.append(f"by the {'time' if self.timed else 'counter'} in {self.index}")
        return printable(", ".join([*parts, *self.notes]))

    def __str__(self) -> str:
        return f"{self.public}; the first values lie between {self.low:.6g} and {self.high:.6g}"


def describe(reading: Reading, first: Rows, rows: int, whole: bool) -> Description:
    """`first` are the first rows, at least one."""
    values = first.values[:_FIRST]
    if first.missing is not None and not first.missing[:_FIRST].all():
        values = values[~first.missing[:_FIRST]]
    options = reading.options
    filters = [f"only where {' and '.join(options.where)}"] * bool(options.where)
    return Description(
        reading.format,
        rows,
        values[0].size,
        reading.columns,
        reading.other_columns,
        options.index,
        first.timed,
        (*filters, *reading.notes),
        float(values.min()),
        float(values.max()),
        whole,
    )


def _summary(names: tuple[str, ...]) -> str:
    """`5-60`, `x and y`, or `mag0 to mag23`."""
    if all(name.isdecimal() for name in names):
        runs = [list(run) for _, run in groupby(enumerate(names), lambda n: int(n[1]) - n[0])]
        names = tuple(run[0][1] + f"-{run[-1][1]}" * (len(run) > 1) for run in runs)
    return " and ".join(names) if len(names) <= _MAX_NAMED else f"{names[0]} to {names[-1]}"
