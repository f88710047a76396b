"""Alice's half of every scheme."""

import numpy as np

from alice import blocks, tables
from alice.reconcile import Reconciler
from protocol.accounting.harvest import Harvest
from protocol.channel import Channel
from protocol.half import Half
from protocol.information import equivocation
from protocol.messages.rounds import Amplify, Kept
from protocol.packing import pack
from protocol.reconciliation.outcome import Reconciled
from protocol.secrecy.amplification import Material
from protocol.secrecy.credit import credit, lively_blocks, sample_costs
from protocol.stretch import Stretch
from protocol.types import Array, Mask, Samples


class AliceHalf(Half):
    _costs: Array  # of the samples under discussion

    def start_session(self) -> None:
        """Alice carries nothing from one batch to the next."""

    async def on_table(self, channel: Channel, samples: Samples) -> Harvest:
        table, hash_bits = self.table, self.plan.hash_bits
        x = table.symbols(samples)
        if self.plan.scheme == "common":
            return await tables.theorem_1(channel, table, x, self.random)
        if guessing := table.matches.guessing:
            revealed = await tables.reveal(channel, guessing, x)
            return await tables.theorem_2(channel, table, hash_bits, x, revealed)
        return await tables.theorem_2(channel, table, hash_bits, x)

    async def on_blocks(self, channel: Channel, samples: Samples) -> Harvest:
        return await blocks.theorem_2(channel, self.form, samples, self.random)

    async def compare_tags(self, channel: Channel, samples: Samples) -> Mask:
        return await blocks.compare_tags(channel, self.form, samples, self.random)

    async def reconcile(self, channel: Channel, samples: Samples) -> Reconciled:
        return await Reconciler(self.plan).run(channel, samples, self.random)

    async def skip_dull(self, channel: Channel, stretch: Stretch) -> Mask:
        plan = self.plan
        costs = sample_costs(stretch.history, stretch.rows, plan.alphabet, plan.predictors)
        for rows in stretch.worthless:
            costs[rows] = 0
        self._costs = costs[stretch.used]
        lively = lively_blocks(self._costs, plan.block)
        # To disclose more than they hold would tell about earlier samples, which are keys by now.
        toll = equivocation(plan) if plan.reconciles else plan.hash_bits / plan.block
        if self._costs.reshape(-1, plan.block)[lively].sum() <= toll * plan.block * lively.sum():
            lively[:] = False
        await channel.send(Kept(rounds=len(lively), kept=pack(lively, 1)))
        return lively

    async def amplify(
        self, channel: Channel, material: Material, entered: "Mask | None"
    ) -> Harvest:
        earned = material.outcome.ledger.credit
        if entered is not None:
            cost = float(self._costs.sum(dtype=np.float64, where=entered))
            earned = min(credit(cost, self.plan.predictors, self.plan.share_bits), material.bits)
        ledger = material.ledger(self.plan, earned)
        seed = self.random(material.seed_size(ledger))
        await channel.send(Amplify(credit=earned, seed=seed))
        return material.amplify(ledger, seed)
