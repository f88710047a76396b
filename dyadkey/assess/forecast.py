"""What a plan will yield: first from counts, and then corrected by a trial run."""

import os
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from dyadkey.alice.steps import AliceHalf
from dyadkey.assess.quantisers import Quantised
from dyadkey.assess.recordings import count_pairs
from dyadkey.assess.transforms import TransformedSignal
from dyadkey.bob.steps import BobHalf
from dyadkey.protocol.accounting import COMMIT_BITS
from dyadkey.protocol.amplification import amplified_ledger
from dyadkey.protocol.entropy.credit import credit, stretch_costs
from dyadkey.protocol.entropy.predictors import Predictor, costs
from dyadkey.protocol.health.codes import fitted_cost
from dyadkey.protocol.plan import MIN_BATCH, Draft, Plan
from dyadkey.protocol.reconciliation.rates import expected_disclosure
from dyadkey.protocol.sizing import default_batch, default_block, default_hash_bits
from dyadkey.protocol.stretch import Stretch
from dyadkey.protocol.tables.block_choice import histogram_loss
from dyadkey.protocol.types import Samples
from dyadkey.protocol.wire.channel import discuss

TRIAL = 2**18  # samples
_SHORT, _MISLEADING = 2**11, 1.2  # samples, and times their true cost
_BLOCKS = [2**power * step // 2 for power in range(7, 14) for step in (2, 3)]


@dataclass(frozen=True, repr=False)
class Forecast:
    """A sample is one of the plan's symbols here, which a transform makes from several values."""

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
        """Key bits for each value that is read, in full batches."""
        return self.symbol_rate * self.data.signal.symbols_a_value

    @property
    def credit_rate(self) -> float:
        return self.data.signal.symbols_a_value * self.credit(self.batch) / self.batch

    @property
    def disclosure_rate(self) -> float:
        return self.data.signal.symbols_a_value * self.disclosed(self.batch) / self.batch

    @property
    def eve_rate(self) -> float:
        return self.data.signal.symbols_a_value * self.draft.eve.mean if self.draft.eve else 0.0

    @property
    def symbol_rate(self) -> float:
        return self.worth(self.batch) / self.batch

    def credit(self, samples: int) -> float:
        draft, kept = self.draft, samples * self.matching
        if draft.assumption == "bounded":
            return credit(kept * self.cost, draft.predictors, draft.share_bits)
        # After reconciliation, one histogram covers all the samples.
        counted = samples if draft.reconciles else self._block
        weights = np.bincount(self.data.x[:TRIAL]).tolist()
        return kept * (self.cost - histogram_loss(weights, counted))

    def disclosed(self, samples: int) -> float:
        draft = self.draft
        if draft.reconciles:
            return (
                expected_disclosure(self.h_x_given_y, samples, draft.alphabet)
                + samples * self.surprise
            )
        tagged = samples if draft.assumption == "bounded" else samples * self.matching
        return tagged * (default_hash_bits(draft, self._block) + 2) / self._block

    def worth(self, samples: int) -> float:
        """The key bits that one batch of this size leaves, after paying for its commit."""
        bits = self.credit(samples) - self.disclosed(samples) - COMMIT_BITS
        if self.draft.amplifies:
            bits += amplified_ledger(self.draft, 0, 0, samples, samples, 8 * samples).net
        return bits

    def stages(self) -> dict[str, float]:
        """The bits for each value that are left after each stage."""
        batch, eve = self.batch, self.draft.eve
        reconciled = (self.credit(batch) - self.disclosed(batch)) / batch
        left = {
            "quantised": symbol_entropy(self.data),
            "unpredictable": self.cost,
            "credited": self.credit(batch) / batch,
            "reconciled": reconciled,
            "unknown to Eve": reconciled - (eve.mean if eve else 0),
            "key": self.symbol_rate,
        }
        # A trial run may do better than the count of a short recording, but no stage adds bits.
        falling = np.maximum.accumulate([*left.values()][::-1])[::-1]
        return dict(zip(left, (falling * self.data.signal.symbols_a_value).tolist(), strict=True))

    def samples_for(self, bits: int) -> int:
        samples = MIN_BATCH
        while samples < self.batch and self.worth(samples) < bits:
            samples += samples // 16
        return min(self.batch, -(-samples // self._block) * self._block)

    def tried(self) -> "Forecast":
        """Reconcile some samples, with a table counted from the others. Failed frames cost all."""
        if not self.draft.reconciles or self.data.modelled:
            return self
        data, count = self.data, min(TRIAL, len(self.data.x) * 2 // 3)
        x, y = data.x[:count], data.y[:count]
        joint = joint_of(data.x[count:], data.y[count:])
        sizes = {"block": self._block, "hash_bits": 0, "batch": self.batch, "min_batch": self.batch}
        plan = Plan.model_construct(**dict(self.draft) | sizes | {"joint": joint})
        result, *_ = discuss(
            lambda channel: AliceHalf(plan, os.urandom).take(["reconcile"], channel, Stretch(x)),
            lambda channel: BobHalf(plan, os.urandom).take(
                ["reconcile"], channel, Stretch(y), "yield"
            ),
        )
        spent = result.disclosed + (len(x) - len(result.samples)) * self.cost
        expected = expected_disclosure(self.h_x_given_y, len(x), plan.alphabet)
        return replace(self, surprise=(spent - expected) / len(x))

    @property
    def _block(self) -> int:
        return default_block(self.draft)


def symbol_entropy(data: Quantised) -> float:
    return fitted_cost(np.bincount(data.x)) / len(data.x)


def equivocation_of(data: Quantised) -> float:
    x, y = data.pairs()
    return float(costs(Predictor(y, int(y.max()) + 1, x), data.alphabet).mean())


def last_stretch(symbols: Samples, signal: TransformedSignal, most: int = TRIAL) -> Stretch:
    """The end of Alice's symbols, with what is public about them."""
    rows = slice(-max(1, most // signal.width), None)
    index, public = (
        None if each is None else each[:: signal.mean_of][: len(signal.alice)][rows]
        for each in (signal.source.index, signal.source.public)
    )
    first = max(0, len(symbols) + rows.start * signal.width)
    own, history = symbols[first:], symbols[:first]
    return Stretch(own, history=history, width=signal.width, index=index, public=public)


def estimated(forecast: Forecast) -> Forecast:
    """With the cost that the service's own predictors arrive at."""
    draft, data = forecast.draft, forecast.data
    each = stretch_costs(last_stretch(data.x, data.signal), draft)
    cost = float(each.mean())
    # The first stretch after a start may be too short to show what a long one does.
    short = replace(last_stretch(data.x, data.signal, _SHORT), history=data.x[:0])
    if stretch_costs(short, draft).mean() > _MISLEADING * each[-len(short.rows) :].mean():
        ceiling = min(8, ceil(105 * cost) / 100)
        predictors = draft.predictors.model_copy(update={"ceiling": ceiling})
        draft = draft.model_copy(update={"predictors": predictors})
    return replace(forecast, draft=draft, cost=cost)


def by_hashing(decoding: Forecast) -> Forecast:
    """The same symbols under `hashed`, with the best block."""
    wrong = decoding.data.x != decoding.data.y

    def with_block(block: int) -> Forecast:
        failed = wrong[: len(wrong) // block * block].reshape(-1, block).any(axis=1)
        sizes = {"scheme": "hashed", "block": block}
        # One more failure than was seen, as a short recording may show none.
        matching = 1 - (failed.sum() + 1) / (len(failed) + 1)
        return replace(decoding, draft=decoding.draft.model_copy(update=sizes), matching=matching)

    return max(map(with_block, _BLOCKS), key=lambda forecast: forecast.rate)


def joint_of(x: Samples, y: Samples) -> list[tuple[int, int, int]]:
    counts = count_pairs(x, y).T
    return [(x, y, int(counts[x, y])) for x, y in np.argwhere(counts).tolist()]
