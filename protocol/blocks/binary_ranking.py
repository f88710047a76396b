"""The ranks of many blocks of bits at once: the same as in `ranking`, in half the time.

If the k-th one of a block stands at place i, it adds C(i, k) to the rank. All blocks walk down
Pascal's triangle together, so each row is built once and is still in the cache when it is used.
"""

import numpy as np

from protocol.blocks.words import trailing_zeros
from protocol.kernel import kernel
from protocol.types import Array, Bits

_LIMB = 48  # bits in each 64-bit word, so that sums need no carry until the end
_ROWS = 16


def worthwhile(count: int, block: int) -> bool:
    """The triangle costs block³, and the other method count·block²."""
    return block <= 1024 and count >= 2 * block


def rank_bits(blocks: Bits) -> tuple[Array, Array]:
    """For each row: its number of ones, and its rank as little-endian bytes."""
    count, block = blocks.shape
    packed = np.packbits(blocks, axis=1, bitorder="little")
    masks = np.pad(packed, ((0, 0), (0, packed.shape[1] % 2))).view("<u2").T.copy()
    limbs = (block + _ROWS) // _LIMB + 1
    ones, sums = np.zeros(count, np.uint16), np.zeros((count, limbs), "<u8")
    _walk(masks, np.zeros((_ROWS, block + _ROWS + 1, limbs), np.uint64), ones, sums)
    return ones, sums.view(np.uint8).reshape(count, limbs, 8)[:, :, : _LIMB // 8].reshape(count, -1)


@kernel
def _walk(masks: Array, rows: Array, ones: Array, sums: Array) -> None:
    """`rows[i % _ROWS, k]` is C(i, k)."""
    u = np.uint64
    low = u(2**_LIMB - 1)
    rows[:, 0, 0] = 1
    for group in range(len(masks)):
        limbs = u((group + 1) * _ROWS // _LIMB + 1)
        for i in range(max(1, group * _ROWS), (group + 1) * _ROWS):
            row, above = rows[i % _ROWS], rows[(i - 1) % _ROWS]
            for k in range(1, i + 1):
                carry = u(0)
                for limb in range(limbs):
                    total = above[u(k), limb] + above[u(k - 1), limb] + carry
                    row[u(k), limb], carry = total & low, total >> u(_LIMB)
        for block in range(len(sums)):
            mask, seen = u(masks[group, block]), u(ones[block])
            while mask:
                place, seen = trailing_zeros(mask), seen + u(1)
                mask &= mask - u(1)
                for limb in range(limbs):
                    sums[block, limb] += rows[place, seen, limb]
            ones[block] = seen
    for block in range(len(sums)):
        for limb in range(1, sums.shape[1]):
            sums[block, limb] += sums[block, limb - 1] >> u(_LIMB)
