"""Alice's half of every step."""

from itertools import compress

import numpy as np

from dyadkey.protocol.accounting import KeyMaterial
from dyadkey.protocol.amplification import RawKey
from dyadkey.protocol.blocks.rounds import BlockFormat, Blocks, plain_tags
from dyadkey.protocol.entropy.credit import credit, high_entropy_blocks, sample_costs
from dyadkey.protocol.errors import PeerError, SourceError
from dyadkey.protocol.plan import Plan, equivocation
from dyadkey.protocol.reconciliation.frames import (
    Frame,
    Meter,
    Reconciled,
    Tagger,
    count_planes,
    cut,
    mask_of,
)
from dyadkey.protocol.reconciliation.progress import Progress, read_request
from dyadkey.protocol.steps import Half, Stretch
from dyadkey.protocol.tables.codebook import LEVEL_BITS
from dyadkey.protocol.tables.guessing import Guessing
from dyadkey.protocol.tables.table import Table
from dyadkey.protocol.types import Array, Mask, Random, Samples
from dyadkey.protocol.wire.channel import Channel
from dyadkey.protocol.wire.messages import (
    W1,
    W2,
    Amplify,
    FrameTags,
    FrameVerdicts,
    Kept,
    Request,
    Reveal,
    Stop,
    Syndromes,
)
from dyadkey.protocol.wire.packing import pack, unpack, unpack_flags


async def theorem_1(channel: Channel, table: Table, x: Array, random: Random) -> KeyMaterial:
    """Alice draws the level. Bob only says where his sample cannot be hers."""
    entries = table.entries(x)
    if (entries < 0).any():
        raise SourceError("a sample has no weight in the table")
    levels = table.codebook.draw_levels(entries, random)
    await channel.send(W1(rounds=len(x), levels=pack(levels, LEVEL_BITS)))
    matched = unpack_flags((await channel.receive(W2)).matched, len(x))
    return table.key_material(len(x), entries[matched], levels[matched])


async def theorem_2(
    channel: Channel, table: Table, hash_bits: int, x: Array, revealed: "Array | int" = 0
) -> KeyMaterial:
    """W1 = F(X). Bob draws the level, and Alice drops the rounds whose X is not in it."""
    await channel.send(W1(rounds=len(x), tags=pack(table.hash[x], hash_bits)))
    w2 = await channel.receive(W2)
    entries = table.entries(x, revealed)[unpack_flags(w2.matched, len(x))]
    levels = unpack(w2.levels, len(entries), LEVEL_BITS)
    kept = table.codebook.contains(entries, levels)
    await channel.send(Kept(rounds=len(kept), kept=pack(kept, 1)))
    return table.key_material(len(x), entries[kept], levels[kept])


async def reveal(channel: Channel, guessing: Guessing, x: Array) -> Array:
    """Theorem 3's first step. Returns how many bits each round took."""
    revealed = np.zeros(len(x), np.int64)
    open_rounds = np.arange(len(x))
    for depth in range(1, guessing.depth + 2):
        stop = await channel.receive(Stop)
        open_rounds = open_rounds[~unpack_flags(stop.stopped, len(open_rounds))]
        if not len(open_rounds):
            return revealed
        if depth <= guessing.depth:
            bits = guessing.paths(x[open_rounds], depth) & 1
            revealed[open_rounds] = depth
            await channel.send(Reveal(rounds=len(bits), bits=pack(bits, 1)))
    raise PeerError("Bob asks for more bits than a label has")


# Alice's half of Theorem 2 on long blocks.


async def theorem_2_on_blocks(
    channel: Channel, form: BlockFormat, x: Samples, random: Random
) -> KeyMaterial:
    blocks = Blocks(form, x)
    seed = random(form.seed_size)
    h = form.hash(seed)
    tags = blocks.tags(h)
    histograms = form.pack_histograms(blocks.histograms)
    await channel.send(
        W1(rounds=blocks.rounds, histograms=histograms, tags=form.pack_tags(tags), seed=seed)
    )
    own_levels = blocks.levels(tags, h)

    w2 = await channel.receive(W2)
    matched = np.flatnonzero(unpack_flags(w2.matched, blocks.rounds))
    levels = unpack(w2.levels, len(matched), form.level_bits)
    kept = own_levels[matched] == levels
    await channel.send(Kept(rounds=len(kept), kept=pack(kept, 1)))
    return blocks.key_material(matched[kept], levels[kept])


async def compare_tags(channel: Channel, form: BlockFormat, x: Samples, random: Random) -> Mask:
    seed = random(form.seed_size)
    tags = plain_tags(form, x, form.hash(seed))
    await channel.send(W1(rounds=len(tags), tags=form.pack_tags(tags), seed=seed))
    return unpack_flags((await channel.receive(W2)).matched, len(tags))


# Alice's half of reconciliation: she sends the parities that Bob asks for, and then tags.


class Reconciler:
    def __init__(self, plan: Plan) -> None:
        self._planes = count_planes(plan.alphabet)
        self._share_bits = plan.share_bits

    async def run(self, channel: Channel, samples: Samples, random: Random) -> Reconciled:
        meter = Meter(channel)
        frames = cut(len(samples), self._planes)
        decoded = await self._answer(meter, frames, samples)
        passed = await self._confirm(meter, decoded, samples, random) if decoded else []
        kept = mask_of(passed, len(samples))
        failed = len(frames) - len(passed)
        return Reconciled(
            samples[kept] if failed else samples, kept, meter.disclosed, len(frames), failed
        )

    async def _answer(self, channel: Channel, frames: list[Frame], x: Samples) -> list[Frame]:
        """Returns the frames that Bob says he has decoded."""
        everything = [Progress(frame, self._planes) for frame in frames]
        while unfinished := [progress for progress in everything if progress.open]:
            moves = read_request(await channel.receive(Request), unfinished)
            for progress, move in zip(unfinished, moves, strict=True):
                progress.apply(move)
            if answers := [p.answer(p.frame.take(x)) for p in unfinished if p.owed]:
                await channel.send(Syndromes(bits=b"".join(answers)))
        return [progress.frame for progress in everything if progress.decoded]

    async def _confirm(
        self, channel: Channel, frames: list[Frame], x: Samples, random: Random
    ) -> list[Frame]:
        tagger = Tagger(frames, self._planes, self._share_bits)
        seed = random(tagger.seed_size)
        tags = b"".join(tagger.tag(seed, frame.take(x)) for frame in frames)
        await channel.send(FrameTags(seed=seed, tags=tags))
        verdicts = await channel.receive(FrameVerdicts)
        return list(compress(frames, unpack_flags(verdicts.passed, len(frames))))


# Alice's half of every scheme.


class AliceHalf(Half):
    _costs: Array  # of the samples under discussion

    def start_session(self) -> None:
        """Alice carries nothing from one batch to the next."""

    async def on_table(self, channel: Channel, samples: Samples) -> KeyMaterial:
        table, hash_bits = self.table, self.plan.hash_bits
        x = table.symbols(samples)
        if self.plan.scheme == "common":
            return await theorem_1(channel, table, x, self.random)
        if guessing := table.matches.guessing:
            revealed = await reveal(channel, guessing, x)
            return await theorem_2(channel, table, hash_bits, x, revealed)
        return await theorem_2(channel, table, hash_bits, x)

    async def on_blocks(self, channel: Channel, samples: Samples) -> KeyMaterial:
        return await theorem_2_on_blocks(channel, self.form, samples, self.random)

    async def compare_tags(self, channel: Channel, samples: Samples) -> Mask:
        return await compare_tags(channel, self.form, samples, self.random)

    async def reconcile(self, channel: Channel, samples: Samples) -> Reconciled:
        return await Reconciler(self.plan).run(channel, samples, self.random)

    async def skip_low_entropy(self, channel: Channel, stretch: Stretch) -> Mask:
        plan = self.plan
        costs = sample_costs(stretch.history, stretch.rows, plan.alphabet, plan.predictors)
        for rows in stretch.worthless:
            costs[rows] = 0
        self._costs = costs[stretch.used]
        high_entropy = high_entropy_blocks(self._costs, plan.block)
        # To disclose more than they hold would tell about earlier samples, which are keys by now.
        toll = equivocation(plan) if plan.reconciles else plan.hash_bits / plan.block
        if (
            self._costs.reshape(-1, plan.block)[high_entropy].sum()
            <= toll * plan.block * high_entropy.sum()
        ):
            high_entropy[:] = False
        await channel.send(Kept(rounds=len(high_entropy), kept=pack(high_entropy, 1)))
        return high_entropy

    async def amplify(
        self, channel: Channel, material: RawKey, entered: "Mask | None"
    ) -> KeyMaterial:
        earned = material.outcome.ledger.credit
        if entered is not None:
            cost = float(self._costs.sum(dtype=np.float64, where=entered))
            earned = min(credit(cost, self.plan.predictors, self.plan.share_bits), material.bits)
        ledger = material.ledger(self.plan, earned)
        seed = self.random(material.seed_size(ledger))
        await channel.send(Amplify(credit=earned, seed=seed))
        return material.amplify(ledger, seed)
