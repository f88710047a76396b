"""Bob's half of every step."""

from concurrent.futures import Executor, ThreadPoolExecutor
from itertools import compress

import numpy as np

from dyadkey.protocol.accounting import KeyMaterial
from dyadkey.protocol.amplification import RawKey
from dyadkey.protocol.blocks.rounds import BlockFormat, Blocks, plain_tags
from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.reconciliation.frame_decoder import FrameDecoder
from dyadkey.protocol.reconciliation.frames import (
    Frame,
    Meter,
    Reconciled,
    Tagger,
    count_planes,
    cut,
    mask_of,
)
from dyadkey.protocol.reconciliation.model import Known, Learner, Model
from dyadkey.protocol.reconciliation.progress import (
    Action,
    Move,
    Progress,
    split_answers,
    write_request,
)
from dyadkey.protocol.steps import Half, Stretch
from dyadkey.protocol.tables.codebook import LEVEL_BITS
from dyadkey.protocol.tables.guessing import Guessing
from dyadkey.protocol.tables.table import NO_PATH, Table
from dyadkey.protocol.types import Array, Mask, Random, Samples
from dyadkey.protocol.wire.channel import Channel
from dyadkey.protocol.wire.messages import (
    W1,
    W2,
    Amplify,
    FrameTags,
    FrameVerdicts,
    Kept,
    Reveal,
    Stop,
    Syndromes,
)
from dyadkey.protocol.wire.packing import pack, unpack, unpack_flags


async def theorem_1(channel: Channel, table: Table, y: Array) -> KeyMaterial:
    entries = table.entries(y)
    levels = unpack((await channel.receive(W1)).levels, len(y), LEVEL_BITS)
    matched = table.codebook.contains(entries, levels)
    await channel.send(W2(rounds=len(y), matched=pack(matched, 1)))
    return table.key_material(len(y), entries[matched], levels[matched])


async def theorem_2(
    channel: Channel,
    table: Table,
    hash_bits: int,
    y: Array,
    random: Random,
    revealed: "Array | int" = 0,
) -> KeyMaterial:
    """W2 = e if F(Y) differs or Y has no weight, else Y's level in p(x | X = Y, F(x) = W1)."""
    entries = table.entries(y, revealed)
    tags = unpack((await channel.receive(W1)).tags, len(y), hash_bits)
    matched = (entries >= 0) & (table.hash[y] == tags)
    entries = entries[matched]
    levels = table.codebook.draw_levels(entries, random)
    await channel.send(W2(rounds=len(y), matched=pack(matched, 1), levels=pack(levels, LEVEL_BITS)))
    kept = unpack_flags((await channel.receive(Kept)).kept, len(entries))
    return table.key_material(len(y), entries[kept], levels[kept])


async def guess(channel: Channel, guessing: Guessing, y: Array) -> tuple[Array, Array]:
    """Theorem 3's first step. Returns the guesses, and how many bits each round took."""
    guesses, revealed = np.zeros(len(y), np.int64), np.zeros(len(y), np.int64)
    open_rounds, paths = np.arange(len(y)), np.full(len(y), NO_PATH)
    depth = 0
    while True:
        stopped, guesses[open_rounds] = guessing.decide(y[open_rounds], paths, depth)
        revealed[open_rounds] = depth
        await channel.send(Stop(rounds=len(stopped), stopped=pack(stopped, 1)))
        open_rounds, paths = open_rounds[~stopped], paths[~stopped]
        if not len(open_rounds):
            return guesses, revealed
        paths = paths << 1 | unpack((await channel.receive(Reveal)).bits, len(paths), 1)
        depth += 1


# Bob's half of Theorem 2 on long blocks.


async def theorem_2_on_blocks(channel: Channel, form: BlockFormat, y: Samples) -> KeyMaterial:
    blocks = Blocks(form, y)

    w1 = await channel.receive(W1)
    h = form.hash(w1.seed)
    tags = blocks.tags(h)
    histograms = form.unpack_histograms(w1.histograms, blocks.rounds)
    matched = (histograms == blocks.histograms).all(axis=1) & form.same_tags(tags, w1.tags)
    levels = blocks.levels(tags, h)[matched]
    await channel.send(
        W2(rounds=blocks.rounds, matched=pack(matched, 1), levels=pack(levels, form.level_bits))
    )

    kept = unpack_flags((await channel.receive(Kept)).kept, len(levels))
    return blocks.key_material(np.flatnonzero(matched)[kept], levels[kept])


async def compare_tags(channel: Channel, form: BlockFormat, y: Samples) -> Mask:
    w1 = await channel.receive(W1)
    matched = form.same_tags(plain_tags(form, y, form.hash(w1.seed)), w1.tags)
    await channel.send(W2(rounds=len(matched), matched=pack(matched, 1)))
    return matched


# Bob's half of reconciliation: he asks for parities until he decodes, and then checks tags.

_THREADS = 2

Decoded = list[tuple[Frame, Samples]]


class Reconciler:
    def __init__(self, plan: Plan) -> None:
        self._alphabet = plan.alphabet
        self._planes = count_planes(plan.alphabet)
        self._share_bits = plan.share_bits
        self._learner = Learner(plan)

    async def run(self, channel: Channel, samples: Samples) -> Reconciled:
        meter = Meter(channel)
        frames = cut(len(samples), self._planes)
        with ThreadPoolExecutor(_THREADS) as threads:
            decoded = await self._ask(meter, frames, samples, threads)
        passed = await self._confirm(meter, decoded) if decoded else []
        if passed:
            self._learner.remember(Known(passed, samples))
        x = np.zeros(len(samples), np.uint8)
        for frame, symbols in passed:
            frame.put(x, symbols)
        kept = mask_of([frame for frame, _ in passed], len(samples))
        failed = len(frames) - len(passed)
        return Reconciled(x[kept] if failed else x, kept, meter.disclosed, len(frames), failed)

    async def _ask(
        self, channel: Channel, frames: list[Frame], y: Samples, threads: Executor
    ) -> Decoded:
        """Decode the first frame, and then all others with what it has taught."""
        everything = [Progress(frame, self._planes) for frame in frames]
        moves: dict[Progress, Move] = {}

        async def decode_together(members: list[Progress], model: Model) -> Decoded:
            decoders = [FrameDecoder(progress, model, y) for progress in members]
            going, fresh = decoders, list(threads.map(FrameDecoder.start_plane, decoders))
            while True:
                moves.update({p.progress: move for p, move in zip(going, fresh, strict=True)})
                going = [p for p in going if moves[p.progress].rate is not None]
                if not going:  # the last moves travel with the next request
                    return [(p.progress.frame, p.symbols) for p in decoders if p.finished]
                await _request(channel, everything, moves)
                syndromes = await channel.receive(Syndromes)
                answers = split_answers(syndromes.bits, [p.progress for p in going])
                fresh = list(threads.map(FrameDecoder.hear, going, answers))

        decoded = await decode_together(everything[:1], self._learner.expected())
        if others := everything[1:]:
            model = self._learner.fit(Known(decoded, y))
            if model.worthless(y):
                decoded = []
                moves.update(dict.fromkeys(everything, Move(Action.DROP)))
            else:
                decoded += await decode_together(others, model)
        if moves:
            await _request(channel, everything, moves)
        return decoded

    async def _confirm(self, channel: Channel, decoded: Decoded) -> Decoded:
        tagger = Tagger([frame for frame, _ in decoded], self._planes, self._share_bits)
        message = await channel.receive(FrameTags)
        if len(message.tags) != tagger.size * len(decoded):
            raise PeerError(f"the tags do not fit {len(decoded)} frames")
        tags = (message.tags[i * tagger.size :][: tagger.size] for i in range(len(decoded)))
        passed = [
            tagger.tag(message.seed, symbols) == tag and symbols.max() < self._alphabet
            for (_, symbols), tag in zip(decoded, tags, strict=True)
        ]
        await channel.send(FrameVerdicts(passed=pack(np.array(passed), 1)))
        return list(compress(decoded, passed))


async def _request(channel: Channel, frames: list[Progress], moves: dict[Progress, Move]) -> None:
    """Send and apply the moves, which leaves none. Every other open frame waits."""
    chosen = {frame: moves.pop(frame, Move(Action.WAIT)) for frame in frames if frame.open}
    for frame, move in chosen.items():
        frame.apply(move)
    await channel.send(write_request(list(chosen.values())))


# Bob's half of every scheme.


class BobHalf(Half):
    _reconciler: Reconciler | None = None

    def start_session(self) -> None:
        self._reconciler = None

    async def on_table(self, channel: Channel, samples: Samples) -> KeyMaterial:
        table, hash_bits = self.table, self.plan.hash_bits
        y = table.symbols(samples)
        if self.plan.scheme == "common":
            return await theorem_1(channel, table, y)
        if guessing := table.matches.guessing:
            guesses, revealed = await guess(channel, guessing, y)
            return await theorem_2(channel, table, hash_bits, guesses, self.random, revealed)
        return await theorem_2(channel, table, hash_bits, y, self.random)

    async def on_blocks(self, channel: Channel, samples: Samples) -> KeyMaterial:
        return await theorem_2_on_blocks(channel, self.form, samples)

    async def compare_tags(self, channel: Channel, samples: Samples) -> Mask:
        return await compare_tags(channel, self.form, samples)

    async def reconcile(self, channel: Channel, samples: Samples) -> Reconciled:
        self._reconciler = self._reconciler or Reconciler(self.plan)
        return await self._reconciler.run(channel, samples)

    async def skip_low_entropy(self, channel: Channel, stretch: Stretch) -> Mask:
        blocks = len(stretch.samples) // self.plan.block
        return unpack_flags((await channel.receive(Kept)).kept, blocks)

    async def amplify(
        self, channel: Channel, material: RawKey, entered: "Mask | None"
    ) -> KeyMaterial:
        message = await channel.receive(Amplify)
        # Only Alice can run the predictors on her samples. Any other credit is public.
        earned = material.outcome.ledger.credit if entered is None else message.credit
        return material.amplify(material.ledger(self.plan, earned), message.seed)
