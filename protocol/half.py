"""Which steps each plan takes, in which order. Alice and Bob each supply their half of the steps.

| assumption | common             | hashed             | correlated                     |
|------------|--------------------|--------------------|--------------------------------|
| table      | Theorem 1          | Theorem 2          | Theorem 3                      |
| iid        | blocks             | blocks             | reconcile, blocks, amplify     |
| bounded    | skip, tag, amplify | skip, tag, amplify | skip, reconcile, amplify       |

An allowance for Eve adds amplification to the rest.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from protocol.accounting.harvest import Harvest, Outcome
from protocol.accounting.ledger import Ledger
from protocol.blocks.rounds import BlockFormat
from protocol.blocks.tags import plain_disclosure
from protocol.channel import Channel
from protocol.errors import SourceError
from protocol.packing import pack
from protocol.plan import Plan
from protocol.reconciliation.outcome import Reconciled
from protocol.secrecy.amplification import Material
from protocol.stretch import Stretch
from protocol.tables.table import Table
from protocol.types import Mask, Random, Samples


class Half(ABC):
    def __init__(self, plan: Plan, random: Random) -> None:
        self.plan = plan
        self.random = random
        self.form = BlockFormat(plan)

    @cached_property
    def table(self) -> Table:
        return Table(self.plan)

    @abstractmethod
    def start_session(self) -> None:
        """Forget what earlier sessions taught, as the peer may have."""

    async def run(self, channel: Channel, stretch: Stretch) -> Harvest:
        if self.plan.assumption == "bounded":
            return await self._bounded(channel, stretch)
        if self.plan.reconciles:
            return await self.amplify(channel, await self._reconciled(channel, stretch), None)
        exact = self.on_table if self.plan.assumption == "table" else self.on_blocks
        harvest = await exact(channel, stretch.samples)
        if self.plan.eve is None:
            return harvest
        return await self.amplify(channel, self._sure_prefix(harvest), None)

    async def _reconciled(self, channel: Channel, stretch: Stretch) -> Material:
        frames = await self.reconcile(channel, stretch.samples)
        harvest = await self.on_blocks(channel, frames.samples)
        ledger = replace(harvest.ledger, disclosed=frames.disclosed)
        outcome = Outcome(frames.frames, frames.failed, harvest.outcome.samples, ledger)
        return Material(outcome, pack(harvest.bits, 1), len(harvest.bits))

    async def _bounded(self, channel: Channel, stretch: Stretch) -> Harvest:
        block = self.plan.block
        lively = await self.skip_dull(channel, stretch)
        entered = np.repeat(lively, block)
        samples = stretch.samples[entered]
        if self.plan.reconciles:
            frames = await self.reconcile(channel, samples)
            samples, kept, disclosed = frames.samples, frames.kept, frames.disclosed
            rounds, failed = frames.frames, frames.failed
        else:
            matched = await self.compare_tags(channel, samples)
            kept = np.repeat(matched, block)
            samples, disclosed = samples[kept], plain_disclosure(len(matched), self.plan.hash_bits)
            rounds, failed = len(matched), int((~matched).sum())
        entered[entered.copy()] = kept
        width = (self.plan.alphabet - 1).bit_length()
        outcome = Outcome(rounds, failed, len(samples), Ledger(disclosed=disclosed + len(lively)))
        material = Material(outcome, pack(samples, width), len(samples) * width)
        return await self.amplify(channel, material, entered)

    def _sure_prefix(self, harvest: Harvest) -> Material:
        """As many bits as the transcript promises, so that a secret length stays secret."""
        bits = harvest.outcome.bound(self.plan.share_bits)
        if len(harvest.bits) < bits:
            raise SourceError("the keys are shorter than the table promises: the table is wrong")
        outcome = replace(harvest.outcome, ledger=Ledger(credit=bits), lengths=None)
        return Material(outcome, pack(harvest.bits[:bits], 1), bits)

    @abstractmethod
    async def on_table(self, channel: Channel, samples: Samples) -> Harvest: ...

    @abstractmethod
    async def on_blocks(self, channel: Channel, samples: Samples) -> Harvest: ...

    @abstractmethod
    async def reconcile(self, channel: Channel, samples: Samples) -> Reconciled: ...

    @abstractmethod
    async def skip_dull(self, channel: Channel, stretch: Stretch) -> Mask:
        """Which blocks are worth discussing."""

    @abstractmethod
    async def compare_tags(self, channel: Channel, samples: Samples) -> Mask:
        """Which blocks match."""

    @abstractmethod
    async def amplify(
        self, channel: Channel, material: Material, entered: "Mask | None"
    ) -> Harvest:
        """`entered` marks the samples that earn credit, where the predictors decide it."""
