"""Adds up what a pair did, for the report."""

from datetime import datetime

import numpy as np

from eavesdropper.audit.claims import Batch
from eavesdropper.audit.levels import LevelCounts
from eavesdropper.audit.rates import rates
from eavesdropper.audit.recount import Overheard
from eavesdropper.keys.guess import Guesser
from eavesdropper.report.model import Pair, Point, Totals
from protocol.accounting.ledger import COMMIT_BITS
from protocol.accounting.lengths import FRACTION_BITS
from protocol.messages.session import Prepare
from protocol.plan import Plan
from protocol.types import Array

MAX_POINTS = 256
_SHOWN = {"scheme", "assumption", "alphabet", "block", "hash_bits"}


class Tally:
    def __init__(self, name: str, guesser: Guesser | None) -> None:
        self.pair = Pair(name=name)
        self._guesser = guesser
        self._plan: Plan | None = None
        self._levels = LevelCounts()
        self._symbols: Array | int = 0
        self._marks, self._stride = 0, 1

    def greeted(self, plan: Plan, key_bits: int, time: datetime) -> None:
        if self._plan and self._plan.alphabet != plan.alphabet:
            self._symbols = 0
        self._plan = plan
        self.pair.plan = plan.model_dump(include=_SHOWN)
        self.pair.key_bits, self.pair.sample_bits = key_bits, (plan.alphabet - 1).bit_length()
        if not self.pair.timeline:
            self._mark(time)

    def discussed(self, heard: Overheard, time: datetime) -> None:
        self.pair.rounds += heard.outcome.rounds
        self.pair.failed_rounds += heard.outcome.failed
        self.pair.sample = self.pair.sample or heard.excerpt
        self._symbols = self._symbols + heard.symbols
        self._mark(time)

    def settled(self, batch: Batch, accepted: bool, time: datetime) -> None:
        """Only a confirmed batch shows that X = Y in its rounds, which the levels rest on."""
        if not accepted:
            self.pair.rejected_batches += 1
            return
        self.pair.batches += 1
        _add(self.pair.claimed, batch.claim)
        _add(self.pair.recount, batch.recount)
        self.pair.new_keys += batch.recount.account.keys - batch.before.keys
        for stretch in batch.stretches:
            self.pair.samples_committed += stretch.outcome.samples
            self._levels.add(stretch.levels)
        if self._guesser and self._guesser.key_bits == self.pair.key_bits:
            _pass_hints(batch, self._guesser)
        self._mark(time)

    def finish(self) -> Pair:
        pair = self.pair
        if self._plan:
            pair.levels = self._levels.summary(self._plan.assumption == "table")
            matching = 1 - pair.failed_rounds / max(pair.rounds, 1)
            pair.rates = rates(self._plan, np.atleast_1d(self._symbols).tolist(), matching)
        return pair

    def _mark(self, time: datetime) -> None:
        """Keeps every stride-th point and the latest. The stride doubles as the run goes on."""
        pair = self.pair
        point = Point(
            time=time,
            samples=pair.samples,
            key_bits=pair.new_keys * pair.key_bits,
            rounds=pair.rounds,
            failed=pair.failed_rounds,
        )
        if len(pair.timeline) > 1 and pair.timeline[-1].samples == point.samples:
            pair.timeline[-1] = point
            return
        if pair.timeline and (self._marks - 1) % self._stride:
            pair.timeline.pop()
        pair.timeline.append(point)
        self._marks += 1
        if len(pair.timeline) > MAX_POINTS:
            pair.timeline, self._stride = pair.timeline[::2], 2 * self._stride


def _add(totals: Totals, claim: Prepare) -> None:
    totals.credit += claim.credit
    totals.disclosed += claim.disclosed
    totals.allowance += claim.allowance
    totals.safety += claim.safety
    totals.reserve += claim.refill * COMMIT_BITS
    totals.keys = claim.account.keys


def _pass_hints(batch: Batch, guesser: Guesser) -> None:
    """A bit's place in the stream is public only while every length before it is."""
    before, after = batch.before, batch.recount.account
    if after.mean != after.least << FRACTION_BITS or not guesser.wants(before.least):
        return
    parts = [stretch.hints() for stretch in batch.stretches if stretch.hints]
    if parts and (length := after.least - before.least) <= sum(map(len, parts)):
        hints = np.concatenate(parts)
        guesser.learn(before.least, hints[len(hints) - length :])  # the rest is the reserve's
