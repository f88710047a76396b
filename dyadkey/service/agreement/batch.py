"""Key material, gathered until they are worth a commit."""

import hashlib

import numpy as np

from dyadkey.protocol.accounting import COMMIT_BITS, FULL_RESERVE, KeyMaterial, allocate
from dyadkey.protocol.commit import Sealed, most_tagged_bytes
from dyadkey.protocol.errors import InputError, PoolError
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.wire.transcript import Transcript
from dyadkey.service.agreement.commits import CommitStore, SealedBatch, Statistics
from dyadkey.service.pool.records import Totals, updating_totals

_MAX_TRANSCRIPT = 2**25


class Batch:
    def __init__(
        self, transcript: Transcript, store: CommitStore, terms: bytes, share_bits: int
    ) -> None:
        self.transcript = transcript
        self._store = store
        self._terms = terms
        self._share_bits = share_bits
        self._gathered: list[KeyMaterial] = []

    def add(self, key_material: KeyMaterial) -> None:
        self._gathered.append(key_material)

    @property
    def hopeless(self) -> bool:
        """Whether to start afresh, so that a dead source does not fill the memory."""
        empty = not any(h.outcome.samples and h.ledger.net >= 0 for h in self._gathered)
        return empty or self.transcript.size > _MAX_TRANSCRIPT or len(self._gathered) > 1000

    def abandon(self) -> None:
        """Its rounds still count, so that `status` shows the mismatches."""
        with updating_totals(self._store.database) as totals:
            totals.rounds += sum(key_material.outcome.rounds for key_material in self._gathered)
            totals.failed_rounds += sum(
                key_material.outcome.failed for key_material in self._gathered
            )

    def seal(self) -> SealedBatch | None:
        """None while the batch would not bring in more than its commit spends."""
        store, outcomes = self._store, [key_material.outcome for key_material in self._gathered]
        key_bits, number = store.keys.identity.key_bits, store.totals().commits
        allocation = allocate(number, outcomes, store.account(), key_bits, self._share_bits)
        if allocation is None:
            return None
        claim, named_rounds = allocation
        parts = [key_material.bits for key_material in self._gathered]
        bits = parts[0] if len(parts) == 1 else np.concatenate(parts)
        cut = claim.refill * COMMIT_BITS
        if named_rounds is not None:
            lengths = [h.round_lengths for h in self._gathered if h.round_lengths is not None]
            cut = int(np.concatenate(lengths)[:named_rounds].sum(dtype=np.int64))
        key_bits_and_length = [len(bits).to_bytes(8), np.packbits(bits).tobytes()]
        tagged = len(bits) // 8 + self.transcript.size
        if tagged > len(outcomes) * most_tagged_bytes(self._share_bits):
            raise InputError("the plan's batch is too long for one-time tags at its security_bits")
        transcript = self.transcript.pieces(self._terms, claim)
        event = Sealed(claim, key_bits_and_length, transcript, store.one_time_keys())
        statistics = Statistics(
            rounds=sum(outcome.rounds for outcome in outcomes),
            failed_rounds=sum(outcome.failed for outcome in outcomes),
            discussion_bits=8 * self.transcript.size,
        )
        return SealedBatch(event, statistics, bits[:cut], bits[cut:])


def probe_digest(key_material: KeyMaterial) -> str:
    """This is sent in the clear, so the key material must be thrown away."""
    content = len(key_material.bits).to_bytes(8) + np.packbits(key_material.bits).tobytes()
    return hashlib.sha256(content).hexdigest()[:32]


# When a source must prove itself before the reserve pays for another commit.
#
# A probe runs the scheme, compares the result in the clear and throws it away, so it costs samples
# but no one-time key. Each commit that the reserve lacks doubles the samples that must pass. A
# source that keeps failing is therefore stopped long before the reserve is empty.

_TOLERATED = 1  # failed commits: a short hash lets a mismatch through now and then


class CommitBackoff:
    def __init__(self, plan: Plan, totals: Totals) -> None:
        if totals.reserve <= 1:
            raise PoolError(
                "too many commits have failed, and the reserve is down to its last: pair again"
            )
        lacking = FULL_RESERVE - totals.reserve - _TOLERATED
        self._required = plan.min_batch << lacking - 1 if totals.failing and lacking > 0 else 0
        self._passed = 0
        self._batch = plan.batch
        self._step = plan.min_batch

    @property
    def active(self) -> bool:
        return self._passed < self._required

    @property
    def most_samples(self) -> int:
        if not self.active:
            return self._batch
        return min(self._batch, max(self._step, self._required - self._passed))

    def record(self, samples: int, passed: bool) -> None:
        self._passed = self._passed + samples if passed else 0
        if not passed:  # get through a long bad stretch in few exchanges
            self._step = min(self._step + self._step // 4, self._batch)
