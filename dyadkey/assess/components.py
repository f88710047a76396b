"""Canonical correlation finds the few components of wide rows that both sides share."""

from typing import NamedTuple

import numpy as np

from dyadkey.protocol.plan import MAX_COMPONENTS, Projection
from dyadkey.protocol.types import Array

ROWS_TO_PROJECT = 24  # No projection is fitted to fewer rows.
_FIT_ROWS = 2**13
# A component must share so many bits, since rounding and reconciling lose about as many.
_LEAST_SHARED_BITS = 0.4
_LEAST_NOISE = 1e-4  # At least this share of a component's variance is taken to be noise.
_NEIGHBOURS, _NEIGHBOUR_ROWS, _SURROGATES = 6, 600, 6
_FEW_COMPONENTS = 3  # The predictors see for themselves how so few components depend on each other.


class Components(NamedTuple):
    """These weights map each side's rows to the components that both share.

    Each of Alice's components is Bob's plus noise of size 1, so one quantiser and one table suit
    them all.
    """

    alice: Array  # The weights have the shape (components, width).
    bob: Array
    bits: Array  # The sides share so many bits in each component. The best comes first.

    def first(self, count: int) -> "Components":
        return Components(*(part[:count] for part in self))

    def projections(self, alice: Array, bob: Array) -> tuple[Projection, Projection]:
        """Return Alice's and Bob's projections for a plan, centred on these rows."""
        first, second = (
            Projection(
                centre=_rounded(rows.mean(axis=0)),
                weights=tuple(map(_rounded, weights)),
                axes=tuple(map(_rounded, _axes(rows))),
            )
            for rows, weights in ((alice, self.alice), (bob, self.bob))
        )
        return first, second


def shared_components(alice: Array, bob: Array) -> Components:
    """Fit the components, in as many directions as do best on rows left out of the fit."""
    a, b = (_centred(rows[:: -(-len(rows) // _FIT_ROWS)]) for rows in (alice, bob))
    most = min(a.shape[1], b.shape[1], _most_weights(max(a.shape[1], b.shape[1])), len(a) // 4)
    ranks = sorted({*range(1, min(most, 32) + 1), *range(most, 32, -8)})
    late = np.arange(len(a)) >= len(a) // 2
    scores = np.zeros((len(ranks), most))
    for left_out in (late, ~late):
        to_a, to_b = _directions(a[~left_out], b[~left_out], most)
        x, y = a @ to_a, b @ to_b
        fitted, tested = (np.cov(np.hstack([x[rows], y[rows]]).T) for rows in (~left_out, left_out))
        for score, rank in zip(scores, ranks, strict=True):
            directions = np.r_[:rank, most : most + rank]
            own = np.ix_(directions, directions)
            fit = _canonical(fitted[own])
            score[:rank] += _shared_bits(fit, tested[own]) / 2
    totals = (scores - _LEAST_SHARED_BITS).clip(0).sum(axis=1) + 0.5 * scores[:, 0]
    best = int(np.argmax(totals >= 0.99 * totals.max()))
    to_a, to_b = _directions(a, b, ranks[best])
    fit = _canonical(np.cov(np.hstack([a @ to_a, b @ to_b]).T))
    count = max(1, int(np.count_nonzero(scores[best] > _LEAST_SHARED_BITS)))
    return Components(fit.alice @ to_a.T, fit.bob @ to_b.T, scores[best]).first(count)


def count_independent(found: Components, alice: Array, bob: Array) -> int:
    """Return how many of the components vary independently.

    The others follow from them, though not linearly, and no predictor would notice. The magnitudes
    of a channel with few paths are of that kind.
    """
    count = len(found.bits)
    if count <= _FEW_COMPONENTS:
        return count
    magnitudes = [(alice**2, bob**2)] if min(alice.min(), bob.min()) >= 0 else []
    decibels = [(10 ** ((alice - alice.max()) / 10), 10 ** ((bob - bob.max()) / 10))]
    for powers in (*magnitudes, *decibels):
        bits = shared_components(*powers).bits
        # Cleaner components show that the rows are linear on this scale.
        if bits.mean() > found.bits.mean():
            count = min(count, len(bits))
    return min(count, _curved_dimension(_centred(alice) @ found.alice.T))


def _curved_dimension(points: Array) -> int:
    """Return how many independent components would give points of the same intrinsic dimension."""
    points, draws = points[:: -(-len(points) // _NEIGHBOUR_ROWS)], np.random.default_rng(0)
    rows, count = points.shape

    def independent(count: int) -> float:
        """Return the dimension of the first components, after moving each by a random time.

        That makes them independent of each other, while each keeps its own memory.
        """
        moved = (np.arange(rows)[:, None] + draws.integers(0, rows, count)) % rows
        return _dimension(points[moved, np.arange(count)])

    own, usual = _dimension(points), np.array([independent(count) for _ in range(_SURROGATES)])
    if own > usual.mean() - max(4 * usual.std(), 1.5 * usual.mean() / rows**0.5):
        return int(count)
    return next((k for k in range(1, count) if independent(k + 1) > own), int(count))


def _dimension(points: Array) -> float:
    """Return Levina and Bickel's estimate of the intrinsic dimension.

    Rows that are close in time do not count as neighbours.
    """
    squares, time = (points**2).sum(axis=1), np.arange(len(points))
    distances = squares[:, None] + squares - 2 * points @ points.T
    distances[np.abs(time[:, None] - time) <= len(points) // 50] = np.inf
    nearest = np.sort(distances)[:, :_NEIGHBOURS].clip(1e-9)
    return float(2 / max(1e-9, np.log(nearest[:, -1:] / nearest[:, :-1]).mean()))


def _directions(a: Array, b: Array, count: int) -> tuple[Array, Array]:
    """Return each side's directions in which the two vary together most.

    This works even if there are fewer rows than values in a row.
    """
    (in_a, a), (in_b, b) = (np.linalg.qr(side.T) for side in (a, b))
    left, _, right = np.linalg.svd(a @ b.T)
    return in_a @ left[:, :count], in_b @ right[:count].T


def _canonical(covariance: Array) -> Components:
    """Return the canonical components, given the covariance of both sides' directions.

    Alice's directions come first, and Bob has as many.
    """
    rank = len(covariance) // 2
    white_a, white_b = (
        np.linalg.inv(np.linalg.cholesky(own + (1e-12 * own.trace() + 1e-300) * np.eye(rank)))
        for own in (covariance[:rank, :rank], covariance[rank:, rank:])
    )
    left, rho, right = np.linalg.svd(white_a @ covariance[:rank, rank:] @ white_b.T)
    noise = np.sqrt((1 - rho**2).clip(_LEAST_NOISE))[:, None]
    bits = -np.log2(noise[:, 0])
    return Components(left.T @ white_a / noise, right @ white_b * rho[:, None] / noise, bits)


def _shared_bits(fit: Components, covariance: Array) -> Array:
    """Return the bits that the sides share in each component, on rows with this covariance."""

    def variances(weights: Array) -> Array:
        return np.asarray(((weights @ covariance) * weights).sum(axis=1)).clip(1e-300)

    own = variances(np.hstack([fit.alice, 0 * fit.bob]))
    errors = variances(np.hstack([fit.alice, -fit.bob]))
    bits: Array = np.log2(own / np.maximum(errors, _LEAST_NOISE * own)) / 2
    return bits


def _axes(rows: Array) -> Array:
    """Return the principal axes, shortened so that a row's residual says how unlikely it is."""
    _, sizes, axes = np.linalg.svd(_centred(rows[-_FIT_ROWS:]), full_matrices=False)
    count = min(len(rows) // 4, len(sizes) // 2, _most_weights(rows.shape[1]))
    noise = np.mean(sizes[count:] ** 2)
    kept = np.flatnonzero(sizes[:count] ** 2 > 4 * noise)
    shortened: Array = axes[kept] * np.sqrt(1 - noise / sizes[kept, None] ** 2)
    return shortened


def _most_weights(width: int) -> int:
    """Return the most rows of weights for a plan. It travels in the greeting, so it is small."""
    return min(MAX_COMPONENTS, 2**15 // width)


def _centred(rows: Array) -> Array:
    centred: Array = rows - rows.mean(axis=0)
    return centred


def _rounded(numbers: Array) -> tuple[float, ...]:
    """Round to seven digits, to keep the plan short."""
    return tuple(float(f"{number:.7g}") for number in numbers)
