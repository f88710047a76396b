"""Which steps each plan takes, in which order. Alice and Bob each supply their half of the steps.

| assumption | common             | hashed             | correlated                     |
|------------|--------------------|--------------------|--------------------------------|
| table      | Theorem 1          | Theorem 2          | Theorem 3                      |
| iid        | blocks             | blocks             | reconcile, blocks, amplify     |
| bounded    | skip, tag, amplify | skip, tag, amplify | skip, reconcile, amplify       |

An allowance for Eve adds amplification to the rest.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dyadkey.protocol.accounting import KeyMaterial, Ledger, Outcome
from dyadkey.protocol.amplification import RawKey
from dyadkey.protocol.blocks.rounds import BlockFormat, plain_disclosure
from dyadkey.protocol.errors import SourceError
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.reconciliation.frames import Reconciled
from dyadkey.protocol.tables.table import Table
from dyadkey.protocol.types import Mask, Random, Samples
from dyadkey.protocol.wire.channel import Channel
from dyadkey.protocol.wire.packing import pack

# One side's samples for one exchange.


@dataclass(frozen=True, repr=False)
class Stretch:
    rows: Samples
    """All that this side measured in the range."""
    used: "Mask | slice" = field(default_factory=lambda: slice(None))
    """The rows that are discussed: whole blocks, which both sides have and neither set aside."""
    history: Samples = field(default_factory=lambda: np.empty(0, np.uint8))
    """The rows just before, for the predictors."""
    worthless: Sequence[slice] = ()
    """Rows that repeat earlier ones, and so earn no credit."""

    @cached_property
    def samples(self) -> Samples:
        return self.rows[self.used]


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

    async def run(self, channel: Channel, stretch: Stretch) -> KeyMaterial:
        if self.plan.assumption == "bounded":
            return await self._bounded(channel, stretch)
        if self.plan.reconciles:
            return await self.amplify(channel, await self._reconciled(channel, stretch), None)
        exact = self.on_table if self.plan.assumption == "table" else self.on_blocks
        key_material = await exact(channel, stretch.samples)
        if self.plan.eve is None:
            return key_material
        return await self.amplify(channel, self._sure_prefix(key_material), None)

    async def _reconciled(self, channel: Channel, stretch: Stretch) -> RawKey:
        frames = await self.reconcile(channel, stretch.samples)
        key_material = await self.on_blocks(channel, frames.samples)
        ledger = replace(key_material.ledger, disclosed=frames.disclosed)
        outcome = Outcome(frames.frames, frames.failed, key_material.outcome.samples, ledger)
        return RawKey(outcome, pack(key_material.bits, 1), len(key_material.bits))

    async def _bounded(self, channel: Channel, stretch: Stretch) -> KeyMaterial:
        block = self.plan.block
        high_entropy = await self.skip_low_entropy(channel, stretch)
        entered = np.repeat(high_entropy, block)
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
        outcome = Outcome(
            rounds, failed, len(samples), Ledger(disclosed=disclosed + len(high_entropy))
        )
        material = RawKey(outcome, pack(samples, width), len(samples) * width)
        return await self.amplify(channel, material, entered)

    def _sure_prefix(self, key_material: KeyMaterial) -> RawKey:
        """As many bits as the transcript promises, so that a secret length stays secret."""
        bits = key_material.outcome.bound(self.plan.share_bits)
        if len(key_material.bits) < bits:
            raise SourceError("the keys are shorter than the table promises: the table is wrong")
        outcome = replace(key_material.outcome, ledger=Ledger(credit=bits), lengths=None)
        return RawKey(outcome, pack(key_material.bits[:bits], 1), bits)

    @abstractmethod
    async def on_table(self, channel: Channel, samples: Samples) -> KeyMaterial: ...

    @abstractmethod
    async def on_blocks(self, channel: Channel, samples: Samples) -> KeyMaterial: ...

    @abstractmethod
    async def reconcile(self, channel: Channel, samples: Samples) -> Reconciled: ...

    @abstractmethod
    async def skip_low_entropy(self, channel: Channel, stretch: Stretch) -> Mask:
        """Which blocks are worth discussing."""

    @abstractmethod
    async def compare_tags(self, channel: Channel, samples: Samples) -> Mask:
        """Which blocks match."""

    @abstractmethod
    async def amplify(
        self, channel: Channel, material: RawKey, entered: "Mask | None"
    ) -> KeyMaterial:
        """`entered` marks the samples that earn credit, where the predictors decide it."""
