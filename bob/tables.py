"""Bob's half of Theorems 1 to 3 on a table."""

import numpy as np

from protocol.accounting.harvest import Harvest
from protocol.channel import Channel
from protocol.messages.rounds import W1, W2, Kept, Reveal, Stop
from protocol.packing import pack, unpack, unpack_flags
from protocol.tables.codebook import LEVEL_BITS
from protocol.tables.guessing import Guessing
from protocol.tables.table import NO_PATH, Table
from protocol.types import Array, Random


async def theorem_1(channel: Channel, table: Table, y: Array) -> Harvest:
    entries = table.entries(y)
    levels = unpack((await channel.receive(W1)).levels, len(y), LEVEL_BITS)
    matched = table.codebook.contains(entries, levels)
    await channel.send(W2(rounds=len(y), matched=pack(matched, 1)))
    return table.harvest(len(y), entries[matched], levels[matched])


async def theorem_2(
    channel: Channel,
    table: Table,
    hash_bits: int,
    y: Array,
    random: Random,
    revealed: "Array | int" = 0,
) -> Harvest:
    """W2 = e if F(Y) differs or Y has no weight, else Y's level in p(x | X = Y, F(x) = W1)."""
    entries = table.entries(y, revealed)
    tags = unpack((await channel.receive(W1)).tags, len(y), hash_bits)
    matched = (entries >= 0) & (table.hash[y] == tags)
    entries = entries[matched]
    levels = table.codebook.draw_levels(entries, random)
    await channel.send(W2(rounds=len(y), matched=pack(matched, 1), levels=pack(levels, LEVEL_BITS)))
    kept = unpack_flags((await channel.receive(Kept)).kept, len(entries))
    return table.harvest(len(y), entries[kept], levels[kept])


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
