"""Stretches, held until they are worth a commit."""

import numpy as np

from dyadkey.protocol.accounting import COMMIT_BITS, Outcome, allocate
from dyadkey.protocol.commit import Sealed, most_tagged_bytes
from dyadkey.protocol.wire.channel import Channel
from dyadkey.protocol.wire.messages import Resume, Verdict
from dyadkey.protocol.wire.transcript import common_labels, tagged_pieces
from dyadkey.service.agreement.commits import CommitStore, SealedBatch, Statistics
from dyadkey.service.pool.held import (
    CommitChannel,
    Discussed,
    erase_held,
    load_held,
    store_held,
)
from dyadkey.service.pool.records import updating_totals
from dyadkey.service.trouble import TermsError

# Past these a batch is abandoned, so that a feeble source fills neither memory nor disk.
_MAX_BYTES = 2**25
_MAX_STRETCHES = 1000


class Batch:
    """The stretches of the next commit. Make one for each session, and `resume` it first."""

    def __init__(self, store: CommitStore, terms: str, share_bits: int) -> None:
        self._store, self._database = store, store.database
        self._terms = terms
        self._share_bits = share_bits
        self._held: list[Discussed] = []

    async def resume(self, channel: Channel, interrupted: bool) -> bool:
        """Go on from what both sides have stored. Returns whether either was interrupted."""
        stored = load_held(self._database, self._purpose)
        labels = b"".join(stretch.transcript.label for stretch in stored)
        own = Resume(labels=labels, interrupted=interrupted)
        peer = await channel.swap(own)
        self._held = stored[: len(common_labels(own, peer))]
        erase_held(self._database, keep=len(self._held))
        return own.interrupted or peer.interrupted

    async def add(self, channel: Channel, stretch: Discussed) -> Verdict | None:
        """Add a stretch. If the batch then pays for a commit, run that and return the verdict."""
        if _holds_no_bit(stretch.material.outcome):
            self._count_rounds([stretch])
            return None
        held = self._held = [*self._held, stretch]
        if sealed := self._seal():
            self._held = []
            return await self._store.run(
                CommitChannel(channel, self._database), sealed.event, sealed
            )
        if len(held) > _MAX_STRETCHES or sum(each.size for each in held) > _MAX_BYTES:
            self._held = []
            erase_held(self._database)
            self._count_rounds(held)
        else:
            store_held(self._database, len(held) - 1, stretch, self._purpose)
        return None

    @property
    def _purpose(self) -> str:
        return f"{self._terms} {self._store.totals().commits}"

    def _count_rounds(self, dropped: list[Discussed]) -> None:
        """Count the rounds of stretches that reach no commit, so that `status` shows them."""
        with updating_totals(self._database) as totals:
            totals.rounds += sum(stretch.material.outcome.rounds for stretch in dropped)
            totals.failed_rounds += sum(stretch.material.outcome.failed for stretch in dropped)

    def _seal(self) -> SealedBatch | None:
        """Return None while the batch would not bring in more than its commit spends."""
        store, materials = self._store, [stretch.material for stretch in self._held]
        outcomes = [material.outcome for material in materials]
        key_bits, number = store.keys.identity.key_bits, store.totals().commits
        allocation = allocate(number, outcomes, store.account(), key_bits, self._share_bits)
        if allocation is None:
            return None
        claim, named_rounds = allocation
        parts = [material.bits for material in materials]
        bits = parts[0] if len(parts) == 1 else np.concatenate(parts)
        cut = claim.refill * COMMIT_BITS
        if named_rounds is not None:
            lengths = [each.round_lengths for each in materials if each.round_lengths is not None]
            cut = int(np.concatenate(lengths)[:named_rounds].sum(dtype=np.int64))
        key_bits_and_length = [len(bits).to_bytes(8), np.packbits(bits).tobytes()]
        transcripts = [stretch.transcript for stretch in self._held]
        said = sum(transcript.size for transcript in transcripts)
        if len(bits) // 8 + said > len(outcomes) * most_tagged_bytes(self._share_bits):
            reason = "the plan's batch is too long for one-time tags at its security_bits"
            raise TermsError(reason)
        pieces = tagged_pieces(self._terms.encode(), claim, transcripts)
        event = Sealed(claim, key_bits_and_length, pieces, store.one_time_keys())
        statistics = Statistics(
            rounds=sum(outcome.rounds for outcome in outcomes),
            failed_rounds=sum(outcome.failed for outcome in outcomes),
            discussion_bits=8 * said,
        )
        return SealedBatch(event, statistics, bits[:cut], bits[cut:])


def _holds_no_bit(outcome: Outcome) -> bool:
    return not outcome.samples or (not outcome.lengths and outcome.ledger.net <= 0)
