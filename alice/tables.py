"""Alice's half of Theorems 1 to 3 on a table."""

import numpy as np

from protocol.accounting.harvest import Harvest
from protocol.channel import Channel
from protocol.errors import PeerError, SourceError
from protocol.messages.rounds import W1, W2, Kept, Reveal, Stop
from protocol.packing import pack, unpack, unpack_flags
from protocol.tables.codebook import LEVEL_BITS
from protocol.tables.guessing import Guessing
from protocol.tables.table import Table
from protocol.types import Array, Random


async def theorem_1(channel: Channel, table: Table, x: Array, random: Random) -> Harvest:
    """Alice draws the level. Bob only says where his sample cannot be hers."""
    entries = table.entries(x)
    if (entries < 0).any():
        raise SourceError("a sample has no weight in the table")
    levels = table.codebook.draw_levels(entries, random)
    await channel.send(W1(rounds=len(x), levels=pack(levels, LEVEL_BITS)))
    matched = unpack_flags((await channel.receive(W2)).matched, len(x))
    return table.harvest(len(x), entries[matched], levels[matched])


async def theorem_2(
    channel: Channel, table: Table, hash_bits: int, x: Array, revealed: "Array | int" = 0
) -> Harvest:
    """W1 = F(X). Bob draws the level, and Alice drops the rounds whose X is not in it."""
    await channel.send(W1(rounds=len(x), tags=pack(table.hash[x], hash_bits)))
    w2 = await channel.receive(W2)
    entries = table.entries(x, revealed)[unpack_flags(w2.matched, len(x))]
    levels = unpack(w2.levels, len(entries), LEVEL_BITS)
    kept = table.codebook.contains(entries, levels)
    await channel.send(Kept(rounds=len(kept), kept=pack(kept, 1)))
    return table.harvest(len(x), entries[kept], levels[kept])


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
