"""Harvests, gathered until they are worth a commit."""

import hashlib

import numpy as np

from agent.agreement.books import Books, Pending, Sealed
from agent.pool.totals import updating_totals
from protocol.accounting.harvest import Harvest
from protocol.accounting.ledger import COMMIT_BITS
from protocol.accounting.release import allocate
from protocol.one_time import Transcript

_MAX_TRANSCRIPT = 2**25


class Batch:
    def __init__(self, transcript: Transcript, books: Books, terms: bytes, share_bits: int) -> None:
        self.transcript = transcript
        self._books = books
        self._terms = terms
        self._share_bits = share_bits
        self._harvests: list[Harvest] = []

    def add(self, harvest: Harvest) -> None:
        self._harvests.append(harvest)

    @property
    def hopeless(self) -> bool:
        """Whether to start afresh, so that a dead source does not fill the memory."""
        empty = not any(h.outcome.samples and h.ledger.net >= 0 for h in self._harvests)
        return empty or self.transcript.size > _MAX_TRANSCRIPT or len(self._harvests) > 1000

    def abandon(self) -> None:
        """Its rounds still count, so that `status` shows the mismatches."""
        with updating_totals(self._books.database) as totals:
            totals.rounds += sum(harvest.outcome.rounds for harvest in self._harvests)
            totals.failed_rounds += sum(harvest.outcome.failed for harvest in self._harvests)

    def seal(self) -> Sealed | None:
        """None while the batch would not bring in more than its commit spends."""
        books, outcomes = self._books, [harvest.outcome for harvest in self._harvests]
        key_bits, number = books.keys.identity.key_bits, books.totals().commits
        allocation = allocate(number, outcomes, books.account(), key_bits, self._share_bits)
        if allocation is None:
            return None
        claim, named_rounds = allocation
        parts = [harvest.bits for harvest in self._harvests]
        bits = parts[0] if len(parts) == 1 else np.concatenate(parts)
        cut = claim.refill * COMMIT_BITS
        if named_rounds is not None:
            lengths = [h.round_lengths for h in self._harvests if h.round_lengths is not None]
            cut = int(np.concatenate(lengths)[:named_rounds].sum(dtype=np.int64))
        packed, transcript = np.packbits(bits).tobytes(), self.transcript.pieces(self._terms, claim)
        pending = Pending(
            claim=claim,
            commit=books.pads().commit(number, packed, len(bits), transcript),
            rounds=sum(outcome.rounds for outcome in outcomes),
            failed_rounds=sum(outcome.failed for outcome in outcomes),
            discussion_bits=8 * self.transcript.size,
        )
        return Sealed(pending, bits[:cut], bits[cut:])


def probe_digest(harvest: Harvest) -> str:
    """This is sent in the clear, so the harvest must be thrown away."""
    content = len(harvest.bits).to_bytes(8) + np.packbits(harvest.bits).tobytes()
    return hashlib.sha256(content).hexdigest()[:32]
