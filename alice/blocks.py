"""Alice's half of Theorem 2 on long blocks."""

import numpy as np

from protocol.accounting.harvest import Harvest
from protocol.blocks.rounds import BlockFormat, Blocks
from protocol.blocks.tags import plain_tags
from protocol.channel import Channel
from protocol.messages.rounds import W1, W2, Kept
from protocol.packing import pack, unpack, unpack_flags
from protocol.types import Mask, Random, Samples


async def theorem_2(channel: Channel, form: BlockFormat, x: Samples, random: Random) -> Harvest:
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
    return blocks.harvest(matched[kept], levels[kept])


async def compare_tags(channel: Channel, form: BlockFormat, x: Samples, random: Random) -> Mask:
    seed = random(form.seed_size)
    tags = plain_tags(form, x, form.hash(seed))
    await channel.send(W1(rounds=len(tags), tags=form.pack_tags(tags), seed=seed))
    return unpack_flags((await channel.receive(W2)).matched, len(tags))
