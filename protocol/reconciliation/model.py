"""The model is Bob's estimate of P(x | what he knows). It starts from the plan, and learns from
decoded frames.

None of this is sent, and Alice never repeats it: a wrong guess costs parities, never a wrong key.
"""

from collections.abc import Callable, Iterator
from math import inf
from typing import NamedTuple, TypeAlias

import numpy as np

from dyadkey.protocol.entropy.linear import scattered
from dyadkey.protocol.kernel import kernel
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.reconciliation.decoder import NAT
from dyadkey.protocol.reconciliation.frames import Frame, count_planes
from dyadkey.protocol.types import Array, Samples

# Whatever Bob knows of a sample besides y is summed up in the number of a class.

CLASSES = 8  # A score is cut into this many classes.

Classifier: TypeAlias = Callable[[Frame, Samples], Array]
"""A classifier takes a frame and Bob's whole stretch, and returns each frame sample's class."""

_MOST_SAMPLES = 2**19
_FIT_SIZE = 2**15
_REACHES = (4, 32, 256)  # Local means reach so many samples to either side.


class Candidate(NamedTuple):
    """A candidate is one way to sort samples into classes, which the learner may choose."""

    classify: Classifier
    overfit_penalty: float = 0  # nats that it gains on the known samples even if it means nothing
    classes: int = CLASSES


class DecodedSamples:
    """These are Alice's symbols and Bob's in as many decoded frames as are worth learning from."""

    def __init__(self, decoded: list[tuple[Frame, Samples]], stretch: Samples) -> None:
        before = np.cumsum([0] + [frame.length for frame, _ in decoded[:-1]])
        decoded = decoded[: np.searchsorted(before, _MOST_SAMPLES)]
        self.stretch = stretch
        self.frames = [frame for frame, _ in decoded]
        self.x = np.concatenate([x for _, x in decoded])
        self.y = np.concatenate([frame.take(stretch) for frame in self.frames])


def one_class(frame: Frame, y: Samples) -> Array:
    return np.zeros(frame.length, np.uint8)


def candidates(known: DecodedSamples, table: Array, lags: tuple[int, ...]) -> Iterator[Candidate]:
    """Yield the classifiers that are worth trying on this source."""
    positions = np.concatenate([frame.positions() for frame in known.frames])
    yield from _by_noise(known, positions, table)
    if len(table) > 2:
        yield Candidate(_by_neighbours(known, positions, lags))
    else:
        for near in sorted({(1,), (1, 2), *((1, lag) for lag in lags[:3] if lag > 1)}):
            yield Candidate(_by_pattern(near), classes=4 ** len(near))


def _by_noise(known: DecodedSamples, positions: Array, table: Array) -> Iterator[Candidate]:
    """Yield classifiers by how surprising the decoded samples nearby were, at several reaches."""
    period = known.frames[0].period
    periods = len(known.stretch) // period + 1
    surprise = np.bincount(positions // period, -np.log(table[known.y, known.x]), periods)
    sizes = np.bincount(positions // period, minlength=periods)
    for reach in sorted({max(1, periods // parts) for parts in (16, 64, 256)}):
        # A period is left out of its own score, or the classes would overfit the known samples.
        around = [_window_sums(v, np.arange(periods), reach) - v for v in (surprise, sizes)]
        level = around[0] / np.maximum(around[1], 1)
        windows = periods / (2 * reach + 1)  # Each counts as one fitted parameter.
        yield Candidate(_by_period(_classes(level, _edges(level))), windows / 2)


def _by_period(classes: Array) -> Classifier:
    return lambda frame, _: np.repeat(classes, frame.stop - frame.start)[: frame.length]


def _by_pattern(lags: tuple[int, ...]) -> Classifier:
    """Return a classifier by Bob's own bits at these distances, to either side."""

    def classify(frame: Frame, y: Samples) -> Array:
        at, pattern = frame.positions(), np.zeros(frame.length, np.uint8)
        for offset in (sign * lag for lag in lags for sign in (-1, 1)):
            pattern += pattern + y.take(at + offset, mode="clip")  # This shifts in one bit.
        return pattern

    return classify


def _by_neighbours(known: DecodedSamples, positions: Array, lags: tuple[int, ...]) -> Classifier:
    """Return a classifier by what Bob's nearby samples add to a linear prediction of x from y."""
    offsets = [sign * lag for lag in sorted({1, 5, *lags[:6]}) for sign in (-1, 1)]
    # These sums wrap around, and their differences are right all the same.
    sums = np.zeros(len(known.stretch) + 1, np.uint32)
    np.cumsum(known.stretch, dtype=np.uint32, out=sums[1:])

    def features(at: Array) -> Iterator[Array]:
        for offset in offsets:
            yield known.stretch.take(at + offset, mode="clip")
        for reach in _REACHES:
            low, high = np.maximum(at - reach, 0), np.minimum(at + reach + 1, len(sums) - 1)
            yield (sums[high] - sums[low]) / (high - low)

    some = slice(None, None, len(positions) // _FIT_SIZE + 1)
    y = known.y[some]
    design = np.array([np.ones(len(y)), y, *features(positions[some])])
    weights = np.linalg.lstsq(design @ design.T, design @ known.x[some])[0][2:]
    edges = _edges(weights @ design[2:])

    def classify(frame: Frame, _: Samples) -> Array:
        terms = zip(weights, features(frame.positions()), strict=True)
        return _classes(sum(weight * feature for weight, feature in terms), edges)

    return classify


def _window_sums(values: Array, at: Array, reach: int) -> Array:
    sums = np.concatenate(([0], np.cumsum(values)))
    windows: Array = sums[np.minimum(at + reach + 1, len(values))] - sums[np.maximum(at - reach, 0)]
    return windows


def _edges(scores: Array) -> Array:
    """Return the edges that cut the scores into CLASSES classes of equal size."""
    edges: Array = np.sort(scores)[np.arange(1, CLASSES) * len(scores) // CLASSES]
    return edges


def _classes(scores: Array, edges: Array) -> Array:
    return np.searchsorted(edges, scores).astype(np.uint8)


_MAX_NATS = 14  # No table is trusted with a larger log-likelihood ratio.
_PRIOR_WEIGHTS = 4.0 ** np.arange(11, 0, -1)  # how many samples a row of a prior may stand for
_LEAST_INFORMATION = 0.02  # Any code wastes more than this many bits of I(X;Y).
_NOISE_NATS = 2.0  # nats by which overfit_penalty may favour one fit over another


class Model(NamedTuple):
    """`table[c, y, x]` is P(x | y) in class c. Symbols x are padded to a power of two."""

    table: Array
    classify: Classifier = one_class
    evidence: float = inf  # how many decoded samples it was fitted to, or inf for the plan's model

    def rows(self, frame: Frame, y: Samples) -> Array:
        """Return the row of the table for each sample of the frame."""
        rows: Array = self.classify(frame, y) * np.uint16(self.table.shape[1]) + frame.take(y)
        return rows

    def ratios(self, rows: Array, lower: Samples, plane: int) -> tuple[Array, Array]:
        """Return ln P(0)/P(1) of each sample's bit in this plane, given the bits below it.

        Also return how many of these ratios have each absolute value.
        """
        size = self.table.shape[2]
        mass = self.table.reshape(-1, size >> (plane + 1), 2, 1 << plane).sum(axis=1)
        nats = np.log(mass[:, 0] / mass[:, 1]).clip(-_MAX_NATS, _MAX_NATS)
        ratios = np.rint(NAT * nats).astype(np.int16).ravel()
        each, counts = _look_up(ratios, rows, lower, plane)
        return each, np.bincount(abs(ratios), counts)

    def tells_too_little(self, y: Samples) -> bool:
        """Return whether y tells so little that reconciling would disclose all there is of x."""
        some = scattered(2**14, len(y))
        weights = np.bincount(y[some], minlength=self.table.shape[1])
        joint = self.table.mean(axis=0) * (weights / weights.sum())[:, None]
        independent = np.outer(joint.sum(axis=1), joint.sum(axis=0))
        seen = joint > 0
        return bool(joint[seen] @ np.log2(joint[seen] / independent[seen]) < _LEAST_INFORMATION)


@kernel
def _look_up(ratios: Array, rows: Array, lower: Samples, plane: int) -> tuple[Array, Array]:
    """Return the ratio in each sample's cell, and how many samples each cell has."""
    each, counts = np.empty(len(rows), np.int16), np.zeros(len(ratios), np.int64)
    for at in range(len(rows)):
        cell = np.uint64(rows[at] << plane | lower[at])
        each[at] = ratios[cell]
        counts[cell] += 1
    return each, counts


class Learner:
    def __init__(self, plan: Plan) -> None:
        self._lags = plan.predictors.lags
        self._prior = _from_plan(plan)

    def expected(self) -> Model:
        """Return the model that follows from the plan alone.

        What earlier stretches taught Bob is not used, since it would show in his requests.
        """
        return Model(self._prior[None])

    def fit(self, known: DecodedSamples) -> Model:
        """Return the prior, moved towards the decoded samples and split by the best classifier."""
        counts = self._count(known, 0, 1)
        plain, score = _blend(counts, self._prior)
        best, score = Model(plain), score + 3 * _NOISE_NATS
        for classify, overfit_penalty, count in candidates(known, plain[0], self._lags):
            classes = np.concatenate([classify(frame, known.stretch) for frame in known.frames])
            counts = self._count(known, classes, count)
            table, contender = _blend(counts, plain[0])
            if contender - overfit_penalty > score:
                best, score = Model(table, classify), contender - overfit_penalty
        return best._replace(evidence=len(known.x))

    def _count(self, known: DecodedSamples, classes: "Array | int", count: int) -> Array:
        ys, xs = self._prior.shape
        cells = (np.asarray(classes, np.intp) * ys + known.y) * xs + known.x
        return np.bincount(cells, minlength=count * ys * xs).reshape(count, ys, xs)


def _blend(counts: Array, prior: Array) -> tuple[Array, float]:
    """Return P = (counts + a·prior) / (n + a), with the a that best predicts each sample from the
    others. Also return the log-likelihood of those predictions."""
    totals = counts.sum(axis=2, keepdims=True)
    seen = np.nonzero(counts)
    count, total, guess = counts[seen], totals[(*seen[:2], 0)], prior[seen[1:]]
    scores = np.array(
        [count @ np.log((count - 1 + a * guess) / (total - 1 + a)) for a in _PRIOR_WEIGHTS]
    )
    choice = np.argmax(scores >= scores.max() - _NOISE_NATS)
    prior_weight = _PRIOR_WEIGHTS[choice]
    return (counts + prior_weight * prior) / (totals + prior_weight), float(scores[choice])


def _from_plan(plan: Plan) -> Array:
    """Return P(x | y) from the plan's joint table, with some weight for cells that it lacks."""
    joint = np.zeros((plan.alphabet_of("bob"), 1 << count_planes(plan.alphabet)))
    for x, y, weight in plan.joint:
        joint[y, x] += weight
    # A table of counts lacks about as much weight as it has in cells that were seen once.
    total = joint.sum()
    unseen = max(1e-4, (joint == 1).sum() / total if total >= 200 else 0)
    gaps = np.where(joint == 0, _blurred(joint), 0)
    gaps[:, plan.alphabet :] = 0
    if gaps.any():
        joint += gaps * (unseen * total / gaps.sum())
    return _floored(joint)


def _blurred(joint: Array) -> Array:
    """Return the table with each cell's weight spread over the cells near it."""
    down, across = (np.abs(np.subtract.outer(np.arange(n), np.arange(n))) for n in joint.shape)
    blurred: Array = (1.0 + down) ** -4 @ joint @ (1.0 + across) ** -4
    return blurred


def _floored(weights: Array) -> Array:
    """Return the rows scaled to sum to 1, and raised a little so that they rule nothing out."""
    rows = weights + 1e-8 * weights.sum(axis=1, keepdims=True) + 1e-300
    table: Array = rows / rows.sum(axis=1, keepdims=True)
    return table
