"""The transform and then the quantiser turn one side's measured values into the plan's symbols.

Each side computes only its own, so floats are safe here.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.plan import Draft, Projection, Transform
from dyadkey.protocol.types import Array, Role, Samples

FLAT_ROWS = 48  # the fewest whole rows in a group of flattened values
_PHASE_ROWS = 12  # So many of those are searched for the start of a row.


class Measurement:
    """This turns rows into symbols, a group of rows at a time. All groups give equally many.

    Where wide rows come flattened, one value a row, nothing says where they start. A group is then
    one wide row longer than it needs to be, and its rows start where the plan's axes fit best.
    """

    def __init__(
        self, plan: Draft, role: Role, width: int = 1, public: tuple[int, ...] = ()
    ) -> None:
        """Prepare for rows of `width` values, of which those at the `public` places are ignored.

        Raise InputError if the plan needs another width.
        """
        self._public, self._row_width = list(public), width
        transform = plan.transform or Transform()
        self._mean_of = transform.mean_of
        self._projection: Projection | None = getattr(transform, role)
        self._width = len(self._projection.centre) if self._projection else width
        self._flattened = width != self._width
        self._edges = getattr(plan.quantiser, role) if plan.quantiser else None
        self._dtype = np.uint8 if plan.alphabet_of(role) <= 256 else np.uint32
        if self._flattened and width != 1:
            raise InputError(
                f"the plan is for rows of {self._width:,} values, and these have {width:,}: "
                "read the samples with the flags that `dyadkey assess` had"
            )
        means = -(-FLAT_ROWS // self._mean_of) if self._flattened else 1
        rows = means * self._mean_of
        self.group_rows = (rows + 1) * self._width if self._flattened else rows
        self.group_symbols = means * (len(self._projection.weights) if self._projection else width)

    def symbols(self, values: Array) -> Samples:
        """Return the symbols of whole groups of rows. Without a quantiser, values are symbols."""
        if self._public:
            values = values.reshape(-1, self._row_width).astype(np.float64)
            # At its centre, a value adds nothing to a projection that has a weight for it.
            centre = self._projection.centre if self._projection else [0.0] * self._width
            values[:, self._public] = [centre[place] for place in self._public]
        if self._flattened and self._projection:
            values = whole_rows(values.reshape(-1, self.group_rows), self._projection)
        flat = transformed(values.reshape(-1, self._width), self._mean_of, self._projection).ravel()
        return quantise(flat, self._edges) if self._edges else flat.astype(self._dtype, copy=False)


def transformed(rows: Array, mean_of: int, projection: Projection | None = None) -> Array:
    """Return the projected mean of each whole group of `mean_of` rows."""
    if mean_of > 1:
        groups = rows[: len(rows) - len(rows) % mean_of].reshape(-1, mean_of, rows.shape[1])
        rows = groups.mean(axis=1, dtype=np.float64)
    if projection:
        rows = (rows - np.array(projection.centre)) @ np.array(projection.weights).T
    return rows


def whole_rows(groups: Array, projection: Projection) -> Array:
    """Return the whole rows in each group of flattened values. A row's worth is cut off its
    ends."""
    width = len(projection.centre)
    cuts = sliding_window_view(groups, groups.shape[1] - width, axis=1)
    rows: Array = cuts[np.arange(len(groups)), row_starts(groups, projection)]
    return rows.reshape(-1, width)


def row_starts(groups: Array, projection: Projection) -> Array:
    """Return for each group the start at which the axes leave the least of the rows unexplained."""
    width, centre = len(projection.centre), np.array(projection.centre)
    axes = np.array(projection.axes or projection.weights).T
    basis = axes if projection.axes else np.linalg.qr(axes)[0]
    starts = np.zeros(len(groups), np.intp)
    for number, group in enumerate(groups):
        misfit = np.zeros(width)
        for row in range(_PHASE_ROWS):
            rows = sliding_window_view(group[row * width :][: 2 * width - 1], width) - centre
            misfit += np.einsum("ij,ij->i", rows, rows) - ((rows @ basis) ** 2).sum(axis=1)
        starts[number] = misfit.argmin()
    return starts


def quantise(values: Array, edges: tuple[float, ...]) -> Samples:
    """Return each value's symbol, which is the number of edges at or below it."""
    rising = np.array(edges, np.float64)
    if values.dtype == np.uint8:
        return np.searchsorted(rising, np.arange(256), "right").astype(np.uint8).take(values)
    if len(rising) > 32:
        return np.searchsorted(rising, values, "right").astype(np.uint8)
    symbols = np.zeros(len(values), np.uint8)
    for edge in rising:  # On noise this beats a search, whose branches cannot be predicted.
        symbols += values >= edge
    return symbols
