"""What a plan will yield: first from counts, and then corrected by a trial run."""

import os
from dataclasses import dataclass, replace
from math import log2

import numpy as np

from dyadkey.alice.steps import AliceHalf
from dyadkey.assess.quantisers import Quantised
from dyadkey.assess.recordings import count_pairs
from dyadkey.bob.steps import BobHalf
from dyadkey.protocol.accounting import COMMIT_BITS
from dyadkey.protocol.amplification import amplified_ledger
from dyadkey.protocol.entropy.credit import credit, sample_costs
from dyadkey.protocol.entropy.predictors import Predictor, costs
from dyadkey.protocol.health.codes import fitted_cost
from dyadkey.protocol.plan import MIN_BATCH, Draft, Plan
from dyadkey.protocol.reconciliation.rates import expected_disclosure
from dyadkey.protocol.sizing import default_batch, default_block
from dyadkey.protocol.stretch import Stretch
from dyadkey.protocol.wire.channel import discuss

TRIAL = 2**18  # samples
_HASH_BITS = 64
_BLOCKS = [2**power * step // 2 for power in range(7, 14) for step in (2, 3)]


@dataclass(frozen=True, repr=False)
class Forecast:
    draft: Draft
    data: Quantised
    cost: float
    """Bits a sample that Alice's symbols hold: given the earlier ones, under `bounded`."""
    h_x_given_y: float
    """H(X|Y)"""
    matching: float = 1.0
    """The share of the samples that is kept."""
    surprise: float = 0.0
    """Bits a sample that the trial run disclosed beyond the estimate."""

    @property
    def batch(self) -> int:
        return default_batch(self.draft, self._block)

    @property
    def rate(self) -> float:
        """Key bits a sample, in full batches."""
        return self.worth(self.batch) / self.batch

    def credit(self, samples: int) -> float:
        draft, kept = self.draft, samples * self.matching
        if draft.assumption == "bounded":
            return credit(kept * self.cost, draft.predictors, draft.share_bits)
        return kept * (self.cost - _ranking_loss(self.data, self._block))

    def disclosed(self, samples: int) -> float:
        draft = self.draft
        if draft.reconciles:
            return (
                expected_disclosure(self.h_x_given_y, samples, draft.alphabet)
                + samples * self.surprise
            )
        tagged = samples if draft.assumption == "bounded" else samples * self.matching
        return tagged * (_HASH_BITS + 2) / self._block

    def worth(self, samples: int) -> float:
        """The key bits that one batch of this size leaves, after paying for its commit."""
        bits = self.credit(samples) - self.disclosed(samples) - COMMIT_BITS
        if self.draft.amplifies:
            bits += amplified_ledger(self.draft, 0, 0, samples, samples, 8 * samples).net
        return bits

    def stages(self) -> dict[str, float]:
        batch, eve = self.batch, self.draft.eve
        reconciled = (self.credit(batch) - self.disclosed(batch)) / batch
        return {
            "quantised": fitted_cost(np.bincount(self.data.x)) / len(self.data.x),
            "unpredictable": self.cost,
            "credited": self.credit(batch) / batch,
            "reconciled": reconciled,
            "unknown to Eve": reconciled - (eve.mean if eve else 0),
            "key": self.rate,
        }

    def samples_for(self, bits: int) -> int:
        samples = MIN_BATCH
        while samples < self.batch and self.worth(samples) < bits:
            samples += samples // 16
        return min(self.batch, -(-samples // self._block) * self._block)

    def tried(self) -> "Forecast":
        """Reconcile some samples, with a table counted from the others. Failed frames cost all."""
        if not self.draft.reconciles:
            return self
        data, count = self.data, min(TRIAL, len(self.data.x) * 2 // 3)
        x, y = data.x[:count], data.y[:count]
        joint = joint_of(replace(data, x=data.x[count:], y=data.y[count:]))
        sizes = {"block": self._block, "hash_bits": 0, "batch": self.batch, "min_batch": self.batch}
        plan = Plan.model_construct(**dict(self.draft) | sizes | {"joint": joint})
        result, *_ = discuss(
            lambda channel: AliceHalf(plan, os.urandom).take(["reconcile"], channel, Stretch(x)),
            lambda channel: BobHalf(plan, os.urandom).take(["reconcile"], channel, Stretch(y)),
        )
        spent = result.disclosed + (len(x) - len(result.samples)) * self.cost
        expected = expected_disclosure(self.h_x_given_y, len(x), plan.alphabet)
        return replace(self, surprise=(spent - expected) / len(x))

    @property
    def _block(self) -> int:
        return default_block(self.draft)


def estimate(draft: Draft, data: Quantised) -> Forecast:
    x, y = data.x, data.y
    if draft.assumption == "bounded":
        cost = float(sample_costs(x[:-TRIAL], x[-TRIAL:], data.alphabet, draft.predictors).mean())
    else:
        cost = fitted_cost(np.bincount(x)) / len(x)
    h_x_given_y = costs(Predictor(y, int(y.max()) + 1, x), data.alphabet).mean()
    return Forecast(draft, data, cost, float(h_x_given_y))


def by_hashing(decoding: Forecast) -> Forecast:
    """The same symbols under `hashed`, with the best block."""
    wrong = decoding.data.x != decoding.data.y

    def with_block(block: int) -> Forecast:
        failed = wrong[: len(wrong) // block * block].reshape(-1, block).any(axis=1)
        sizes = {"scheme": "hashed", "block": block, "hash_bits": _HASH_BITS}
        # One more failure than was seen, as a short recording may show none.
        matching = 1 - (failed.sum() + 1) / (len(failed) + 1)
        return replace(decoding, draft=decoding.draft.model_copy(update=sizes), matching=matching)

    return max(map(with_block, _BLOCKS), key=lambda forecast: forecast.rate)


def joint_of(data: Quantised) -> list[tuple[int, int, int]]:
    counts = count_pairs(data.x, data.y).T
    return [(x, y, int(counts[x, y])) for x, y in np.argwhere(counts).tolist()]


def _ranking_loss(data: Quantised, block: int) -> float:
    """Bits a sample that a block's histogram and level tell: each count is about normal."""
    expected = np.bincount(data.x[:TRIAL]) * block / len(data.x[:TRIAL])
    spread = np.log2(1 + 2 * np.pi * np.e * expected).sum() / 2
    return float(spread - log2(2 * np.pi * np.e * block) / 2 + 2) / block
