"""This holds aligned calibration recordings, and measures what they have in common."""

from dataclasses import KW_ONLY, dataclass
from math import log, sqrt

import numpy as np

from dyadkey.protocol.entropy.lags import centred
from dyadkey.protocol.entropy.predictors import classes
from dyadkey.protocol.health.codes import fitted_cost
from dyadkey.protocol.types import Array

_FEW_COLUMNS = 16  # Up to this width, a linear map from Bob's columns to Alice's is always tried.
_ROWS_TO_FIT = 64  # Such a map needs so many rows.


@dataclass(frozen=True, repr=False)
class Recordings:
    """These are the rows that all sides have. Each side's shape is (rows,) or (rows, its width)."""

    alice: Array
    bob: Array
    eve: "Array | None" = None
    _: KW_ONLY
    index: "Array | None" = None
    """These are the rows' rising positions, whose gaps show the rows that were dropped."""
    public: "Array | None" = None
    """These are Alice's labels, with a column for each --public and last one for --match."""
    timing: "Array | None" = None
    """These are columns of numbers that tell exactly when each side measured a row."""
    matched: bool = False
    """This is true if the rows were sifted with --match."""

    def __len__(self) -> int:
        """Return the number of rows."""
        return len(self.alice)

    @property
    def samples(self) -> int:
        """Return the number of Alice's values in all rows."""
        return int(self.alice.size)

    @property
    def width(self) -> int:
        return int(columns_of(self.alice).shape[1])

    @property
    def public_columns(self) -> int:
        """Return the number of columns that were named with --public."""
        return 0 if self.public is None else self.public[:1].size - self.matched

    def first(self, rows: int) -> "Recordings":
        def cut(values: "Array | None") -> "Array | None":
            return None if values is None else values[:rows]

        return Recordings(
            self.alice[:rows],
            self.bob[:rows],
            cut(self.eve),
            index=cut(self.index),
            public=cut(self.public),
            timing=cut(self.timing),
            matched=self.matched,
        )


def columns_of(values: Array) -> Array:
    """Return the values in the shape (rows, width), even if the width is 1."""
    return values if values.ndim == 2 else values[:, None]


def labels(values: Array, most: int) -> Array:
    """Return each value's rank among the distinct ones, or its class if there are over `most`."""
    distinct = np.unique(values)
    return np.searchsorted(distinct, values) if len(distinct) <= most else classes(values, most)


def count_pairs(x: Array, y: Array) -> Array:
    """Return how often each pair of labels occurs, as counts[y, x]."""
    shape = int(y.max()) + 1, int(x.max()) + 1
    cells = y.astype(np.intp) * shape[1] + x
    return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)


def with_previous(recordings: Recordings) -> Recordings:
    """Return recordings that set each of Alice's rows beside the one before it."""
    return Recordings(recordings.alice[1:], recordings.alice[:-1])


def paired(recordings: Recordings) -> tuple[Array, Array]:
    """Return Alice's values as one series, and a series of Bob's values that say most about them.

    In wide rows each column is standardised, since its mean says nothing. Where Bob's columns
    differ from Alice's, as with sensors that are turned, his are mapped onto hers.
    """
    alice, bob = columns_of(recordings.alice), columns_of(recordings.bob)
    if alice.shape[1] == bob.shape[1] == 1:
        return alice[:, 0], bob[:, 0]
    alice, bob = _standardised(alice), _standardised(bob)
    if len(bob) < _ROWS_TO_FIT:
        width = min(alice.shape[1], bob.shape[1])
        alice, bob = alice[:, :width], bob[:, :width]
    elif alice.shape != bob.shape or bob.shape[1] <= _FEW_COLUMNS:
        mapped = _mapped(bob, alice)
        if alice.shape != bob.shape or cosine(alice, mapped) > cosine(alice, bob) + 0.05:
            bob = mapped
    return alice.ravel(), bob.ravel()


def _standardised(columns: Array) -> Array:
    deviations = columns - columns.mean(axis=0)
    scaled: Array = deviations / np.maximum(deviations.std(axis=0), 1e-300)
    return scaled


def _mapped(source: Array, target: Array) -> Array:
    """Map each half by the linear fit of the other half, so that a fit to noise shows nothing."""
    half = len(source) // 2
    halves = slice(half), slice(half, None)
    maps = [np.linalg.lstsq(source[each], target[each], rcond=1e-6)[0] for each in halves]
    return np.concatenate([source[halves[0]] @ maps[1], source[halves[1]] @ maps[0]])


def cosine(a: Array, b: Array) -> float:
    """Return the absolute cosine of two vectors. For centred values, that is their correlation."""
    return abs(float(np.vdot(a, b))) / (float(np.linalg.norm(a) * np.linalg.norm(b)) or 1)


def correlation(recordings: Recordings) -> float:
    """Return the absolute correlation of the two sides' ranks, which no outlier can sway."""
    x, y = (centred(labels(values, 256)) for values in paired(recordings))
    return cosine(x.astype(np.float64), y.astype(np.float64))


def mutual_information(recordings: Recordings) -> float:
    """Return I(X;Y) in bits per sample. It ignores memory, so no safe key rate reaches it.

    Counting pairs overstates it, the more so the more cells the table has. That bias is taken off.
    """
    x, y = paired(recordings)
    most = min(256, max(4, int(sqrt(len(x) / 6))))
    x, y = labels(x, most), labels(y, most)
    counts = count_pairs(x, y)
    shared = _entropy(counts.sum(axis=0)) + _entropy(counts.sum(axis=1)) - _entropy(counts)
    return max(0.0, shared)


def _entropy(counts: Array) -> float:
    """Return the entropy by Grassberger (2003), which has little bias even for small counts."""
    steps = 2 / (2 * np.arange(int(counts.max()) // 2) + 1)
    logs = np.append(0, np.cumsum(steps))[counts // 2] - np.euler_gamma - log(2)
    return (log(counts.sum()) - float((counts * logs).sum() / counts.sum())) / log(2)


def are_related(recordings: Recordings) -> bool:
    """Return whether a G-test finds the sides dependent, at about five standard deviations."""
    x, y = paired(recordings)
    most = min(32, max(2, int(sqrt(len(x) / 16))))
    counts = count_pairs(labels(x, most), labels(y, most))
    freedom = (counts.shape[0] - 1) * (counts.shape[1] - 1)
    shared = fitted_cost(counts.sum(axis=0)) - fitted_cost(counts)
    return bool(2 * log(2) * shared > freedom + 5 * sqrt(2 * freedom) + 18)
