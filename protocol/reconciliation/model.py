"""Bob's guess at P(x | what he knows). It starts from the plan and learns from decoded frames.

None of this is sent, and Alice never repeats it: a wrong guess costs parities, never a wrong key.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from protocol.plan import Plan
from protocol.reconciliation.contexts import CLASSES, Classifier, Known, candidates, one_class
from protocol.reconciliation.layout import Frame, count_planes
from protocol.reconciliation.sweep import NAT
from protocol.scatter import scattered
from protocol.types import Array, Samples

_SUREST = 14  # nats: no table is trusted further
_TRUSTS = 4.0 ** np.arange(11, 0, -1)  # how many samples a row of a prior may stand for
_LEAST_WORTH = 0.02  # bits of I(X;Y), less than any code wastes
_CHANCE = 2.0  # nats by which luck may favour one fit over another


class Model(NamedTuple):
    """`table[c, y, x]` is P(x | y) in class c. Symbols x are padded to a power of two."""

    table: Array
    classify: Classifier = one_class
    evidence: float = inf  # the decoded samples that it was fitted to, if it was

    def rows(self, frame: Frame, y: Samples) -> Array:
        """For each sample of the frame, its row of the table."""
        rows: Array = self.classify(frame, y) * np.uint16(self.table.shape[1]) + frame.take(y)
        return rows

    def ratios(self, rows: Array, lower: Samples, plane: int) -> tuple[Array, Array]:
        """ln P(0)/P(1) of each sample's bit in this plane, given the bits below it.

        Also returns how many of these ratios have each size.
        """
        size = self.table.shape[2]
        mass = self.table.reshape(-1, size >> (plane + 1), 2, 1 << plane).sum(axis=1)
        nats = np.log(mass[:, 0] / mass[:, 1]).clip(-_SUREST, _SUREST)
        ratios = np.rint(NAT * nats).astype(np.int16).ravel()
        cells = (rows.astype(np.intp) << plane | lower) if plane else rows.astype(np.intp)
        return ratios.take(cells), np.bincount(abs(ratios), np.bincount(cells, None, len(ratios)))

    def worthless(self, y: Samples) -> bool:
        """Whether y tells so little that reconciling would disclose all there is of x."""
        some = scattered(2**14, len(y))
        weights = np.bincount(y[some], minlength=self.table.shape[1])
        joint = self.table.mean(axis=0) * (weights / weights.sum())[:, None]
        independent = np.outer(joint.sum(axis=1), joint.sum(axis=0))
        seen = joint > 0
        return bool(joint[seen] @ np.log2(joint[seen] / independent[seen]) < _LEAST_WORTH)


class Learner:
    def __init__(self, plan: Plan) -> None:
        self._lags = plan.predictors.lags
        self._prior = _from_plan(plan)

    def expected(self) -> Model:
        """What earlier stretches suggest."""
        return Model(self._prior[None])

    def fit(self, known: Known) -> Model:
        """The prior, moved towards the decoded samples, and split by the best context."""
        counts = self._count(known, 0, 1)
        plain, score = _blend(counts, self._prior)
        best, score = Model(plain), score + 3 * _CHANCE
        for classify, luck in candidates(known, plain[0], self._lags):
            classes = np.concatenate([classify(frame, known.stretch) for frame in known.frames])
            counts = self._count(known, classes, CLASSES)
            table, contender = _blend(counts, plain[0])
            if contender - luck > score:
                best, score = Model(table, classify), contender - luck
        return best._replace(evidence=len(known.x))

    def remember(self, known: Known) -> None:
        self._prior = _floored(_blend(self._count(known, 0, 1), self._prior)[0][0])

    def _count(self, known: Known, classes: "Array | int", count: int) -> Array:
        ys, xs = self._prior.shape
        cells = (np.asarray(classes, np.intp) * ys + known.y) * xs + known.x
        return np.bincount(cells, minlength=count * ys * xs).reshape(count, ys, xs)


def _blend(counts: Array, prior: Array) -> tuple[Array, float]:
    """P = (counts + a·prior) / (n + a), with the a that best predicts each sample from the rest.

    Also returns the log-likelihood of those predictions.
    """
    totals = counts.sum(axis=2, keepdims=True)
    seen = np.nonzero(counts)
    count, total, guess = counts[seen], totals[(*seen[:2], 0)], prior[seen[1:]]
    scores = np.array([count @ np.log((count - 1 + a * guess) / (total - 1 + a)) for a in _TRUSTS])
    choice = np.argmax(scores >= scores.max() - _CHANCE)
    trust = _TRUSTS[choice]
    return (counts + trust * prior) / (totals + trust), float(scores[choice])


def _from_plan(plan: Plan) -> Array:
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
    """Each cell's weight, spread over the cells near it."""
    down, across = (np.abs(np.subtract.outer(np.arange(n), np.arange(n))) for n in joint.shape)
    blurred: Array = (1.0 + down) ** -4 @ joint @ (1.0 + across) ** -4
    return blurred


def _floored(weights: Array) -> Array:
    """Rows that sum to 1 and rule nothing out."""
    rows = weights + 1e-8 * weights.sum(axis=1, keepdims=True) + 1e-300
    table: Array = rows / rows.sum(axis=1, keepdims=True)
    return table
