"""This ranks many blocks of bits at once. The ranks are those of `ranking`, but come much faster.

If the k-th one of a block stands at place i, it adds C(i, k) to the rank. All blocks walk down
Pascal's triangle together. What four bits add depends only on their place, their values and the
ones before them, so it is worked out once, and each block looks it up.
"""

import numpy as np

from dyadkey.protocol.bitmaps import bit_words
from dyadkey.protocol.kernel import add_quads, count_ones, kernel
from dyadkey.protocol.types import Array, Bits

LONGEST_BLOCK = 1024
_LIMB = 52  # bits in each 64-bit word, so that a block's sum needs no carry until the end
_QUAD = 4  # limbs that are added at once
_NIBBLES = 4  # nibbles by which a block advances in one pass
_GROUP = 4 * _NIBBLES  # bits
_MARGIN = 2  # zeros before the first number of a row


def worthwhile(count: int, block: int) -> bool:
    """Return whether this method is the faster. It costs block³, and `ranking` count·block²."""
    return block <= LONGEST_BLOCK and 2 * count >= block


def rank_bits(blocks: Bits) -> tuple[Array, Array]:
    """Return each row's number of ones, and its rank as little-endian bytes."""
    if padding := -blocks.shape[1] % _GROUP:
        blocks = np.pad(blocks, ((0, 0), (0, padding)))
    count, places = blocks.shape
    groups = bit_words(blocks.ravel()).view("<u2")[: blocks.size // _GROUP]
    groups = groups.reshape(count, places // _GROUP).T.copy()
    totals = np.bitwise_count(groups).sum(axis=0, dtype=np.uint16)
    band = int(totals.min(initial=places)), int(totals.max(initial=0))

    # Row i of the triangle is rows[i % 4]: the limbs of C(i, k), for each k from -_MARGIN up.
    rows = np.zeros((4, _MARGIN + places + 1, _quads_for(places) * _QUAD), np.uint64)
    rows[0, _MARGIN, 0] = 1
    flat, stride = rows.ravel(), rows.shape[2]
    # Each quad of limbs has its own sums and tables, which then fit in the cache.
    sums = np.zeros((_quads_for(places), count * _QUAD), np.uint64)
    ones, entries = np.zeros(count, np.uint16), np.empty((_NIBBLES, count), np.uint32)
    for first, masks in zip(range(0, places if count else 0, _GROUP), groups, strict=False):
        least, greatest = int(ones.min()), int(ones.max())
        size = (greatest - least + _GROUP) * 16 * _QUAD
        tables = np.empty((_quads_for(first + _GROUP), _NIBBLES * size), np.uint64)
        _tabulate(flat, stride, first, places, band, (least, greatest), tables)
        _advance(masks, tables, least, entries, ones, sums)
    ranks = np.zeros((count, stride * _LIMB // 64 + 1), "<u8")
    _join_limbs(sums, ranks)
    return ones, ranks.view(np.uint8)


def _quads_for(bits: int) -> int:
    return -(-bits // (_LIMB * _QUAD))


@kernel
def _tabulate(
    rows: Array,
    stride: int,
    first: int,
    places: int,
    band: tuple[int, int],
    seen: tuple[int, int],
    tables: Array,
) -> None:
    """Tabulate what each value of each nibble from place `first` on adds, after each number of
    ones.

    `band` has the least and the most ones of any whole block, and `seen` those before `first`.
    """
    u, row_size, size = np.uint64, len(rows) // 4, tables.shape[1] // _NIBBLES
    for nibble in range(_NIBBLES):
        # The next four rows, where some block passes. A carry moves on by one limb only, so that
        # this runs on vectors. A limb may thus overflow a little, but a number's last never does.
        for i in range(max(1, first + 4 * nibble), first + 4 * nibble + 4):
            low, high = max(0, band[0] - (places - i)), min(i, band[1])
            start = (low + _MARGIN) * stride
            row, above = rows[i % 4 * row_size + start :], (i - 1) % 4 * row_size + start
            for at in range((high + 1 - low) * stride):
                here, left = u(above + at), u(above + at - stride)
                carry = rows[here - u(1)] + rows[left - u(1)] >> u(_LIMB)
                row[at] = (rows[here] + rows[left] & u(2**_LIMB - 1)) + carry

        for quad in range(len(tables)):
            table, at = tables[quad], nibble * size
            for before in range(seen[0], seen[1] + 4 * nibble + 1):
                table[at] = table[at + 1] = table[at + 2] = table[at + 3] = 0
                for value in range(1, 16):
                    place = 3 - (value < 8) - (value < 4) - (value < 2)  # of its last one
                    k = before + count_ones(u(value))
                    term = place * row_size + (k + _MARGIN) * stride + _QUAD * quad
                    earlier = at + (value ^ 1 << place) * _QUAD
                    add_quads(table, at + value * _QUAD, earlier, rows, (term,))
                at += 16 * _QUAD


@kernel
def _advance(
    masks: Array, tables: Array, least: int, entries: Array, ones: Array, sums: Array
) -> None:
    """Advance each block by one group. The tables start at the blocks with the `least` ones."""
    i, size = np.int64, tables.shape[1] // _NIBBLES
    for nibble in range(_NIBBLES):
        row, start = entries[nibble], np.int32(nibble * size - 16 * _QUAD * least)
        for block in range(len(masks)):
            value = np.int32(masks[block] >> 4 * nibble & 15)
            row[block] = start + (16 * np.int32(ones[block]) + value) * _QUAD
            ones[block] += (value & 1) + (value >> 1 & 1) + (value >> 2 & 1) + (value >> 3)
    for quad in range(len(tables)):
        table, own = tables[quad], sums[quad]
        for block in range(len(masks)):
            a, b, c, d = entries[0, block], entries[1, block], entries[2, block], entries[3, block]
            add_quads(own, _QUAD * block, _QUAD * block, table, (i(a), i(b), i(c), i(d)))


@kernel
def _join_limbs(sums: Array, ranks: Array) -> None:
    u = np.uint64
    for block in range(len(ranks)):
        total = u(0)
        for limb in range(len(sums) * _QUAD):
            total = sums[limb // _QUAD, block * _QUAD + limb % _QUAD] + (total >> u(_LIMB))
            digit, word, shift = total & u(2**_LIMB - 1), limb * _LIMB // 64, u(limb * _LIMB % 64)
            ranks[block, word] |= digit << shift
            if shift > 64 - _LIMB:
                ranks[block, word + 1] = digit >> u(64) - shift
