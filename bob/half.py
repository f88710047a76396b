"""Bob's half of every scheme."""

from bob import blocks, tables
from bob.reconcile import Reconciler
from protocol.accounting.harvest import Harvest
from protocol.channel import Channel
from protocol.half import Half
from protocol.messages.rounds import Amplify, Kept
from protocol.packing import unpack_flags
from protocol.reconciliation.outcome import Reconciled
from protocol.secrecy.amplification import Material
from protocol.stretch import Stretch
from protocol.types import Mask, Samples


class BobHalf(Half):
    _reconciler: Reconciler | None = None

    def start_session(self) -> None:
        self._reconciler = None

    async def on_table(self, channel: Channel, samples: Samples) -> Harvest:
        table, hash_bits = self.table, self.plan.hash_bits
        y = table.symbols(samples)
        if self.plan.scheme == "common":
            return await tables.theorem_1(channel, table, y)
        if guessing := table.matches.guessing:
            guesses, revealed = await tables.guess(channel, guessing, y)
            return await tables.theorem_2(channel, table, hash_bits, guesses, self.random, revealed)
        return await tables.theorem_2(channel, table, hash_bits, y, self.random)

    async def on_blocks(self, channel: Channel, samples: Samples) -> Harvest:
        return await blocks.theorem_2(channel, self.form, samples)

    async def compare_tags(self, channel: Channel, samples: Samples) -> Mask:
        return await blocks.compare_tags(channel, self.form, samples)

    async def reconcile(self, channel: Channel, samples: Samples) -> Reconciled:
        self._reconciler = self._reconciler or Reconciler(self.plan)
        return await self._reconciler.run(channel, samples)

    async def skip_dull(self, channel: Channel, stretch: Stretch) -> Mask:
        blocks = len(stretch.samples) // self.plan.block
        return unpack_flags((await channel.receive(Kept)).kept, blocks)

    async def amplify(
        self, channel: Channel, material: Material, entered: "Mask | None"
    ) -> Harvest:
        message = await channel.receive(Amplify)
        # Only Alice can run the predictors on her samples. Any other credit is public.
        earned = material.outcome.ledger.credit if entered is None else message.credit
        return material.amplify(material.ledger(self.plan, earned), message.seed)
