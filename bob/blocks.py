"""Bob's half of Theorem 2 on long blocks."""

import numpy as np

from protocol.accounting.harvest import Harvest
from protocol.blocks.rounds import BlockFormat, Blocks
from protocol.blocks.tags import plain_tags
from protocol.channel import Channel
from protocol.messages.rounds import W1, W2, Kept
from protocol.packing import pack, unpack_flags
from protocol.types import Mask, Samples


async def theorem_2(channel: Channel, form: BlockFormat, y: Samples) -> Harvest:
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
    return blocks.harvest(np.flatnonzero(matched)[kept], levels[kept])


async def compare_tags(channel: Channel, form: BlockFormat, y: Samples) -> Mask:
    w1 = await channel.receive(W1)
    matched = form.same_tags(plain_tags(form, y, form.hash(w1.seed)), w1.tags)
    await channel.send(W2(rounds=len(matched), matched=pack(matched, 1)))
    return matched
