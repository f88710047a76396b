"""A set of pairs of fingerprints that is quick to ask about pairs it does not hold."""

import numpy as np

from protocol.kernel import kernel
from protocol.types import Array, Mask

UNSEEN, RECENT, ARCHIVED = 0, 1, 2  # the kinds of pair
FILTER_BITS = 15  # log2 of the filter's words: small enough for the cache


class Index:
    """Open addressing, behind a Bloom filter on the second fingerprint of each pair."""

    def __init__(self, room: int) -> None:
        slots = 1 << (5 * room // 4).bit_length()
        self.room = room  # pairs that may still be added
        self._filter = np.zeros(1 << FILTER_BITS, np.uint64)
        self._pairs = np.empty((slots, 2), np.uint64)
        self._kinds = np.zeros(slots, np.uint8)

    def add(self, pairs: Array, kind: int) -> None:
        self.expect(pairs[:, 1])
        self.visit(pairs, np.full(len(pairs), kind, np.uint8))

    def expect(self, seconds: Array) -> None:
        """Let these pass the filter from now on."""
        bits = 1 << (seconds >> 32 & 63) | 1 << (seconds >> 38 & 63)
        np.bitwise_or.at(self._filter, (seconds >> 64 - FILTER_BITS).astype(np.intp), bits)

    def may_hold(self, seconds: Array) -> Mask:
        passes = np.empty(len(seconds), np.bool_)
        _sift(self._filter, seconds, passes)
        return passes

    def visit(self, pairs: Array, kinds: Array) -> Array:
        """The kind that each pair has, in turn. One that has none is given its entry of `kinds`."""
        found = np.zeros(len(pairs), np.uint8)
        _visit(self._pairs, self._kinds, pairs, kinds, found)
        self.room -= int(np.count_nonzero(kinds))
        return found


@kernel
def _sift(words: Array, seconds: Array, passes: Mask) -> None:
    u = np.uint64
    for i in range(len(seconds)):
        second = seconds[i]
        word = words[second >> u(64 - FILTER_BITS)]
        passes[i] = word >> (second >> u(32) & u(63)) & word >> (second >> u(38) & u(63)) & u(1)


@kernel
def _visit(held: Array, held_kinds: Array, pairs: Array, kinds: Array, found: Array) -> None:
    u = np.uint64
    wrap = u(len(held) - 1)
    for i in range(len(pairs)):
        first, second = pairs[i, 0], pairs[i, 1]
        slot = (first >> u(32) ^ second >> u(40)) & wrap
        while held_kinds[slot] and (held[slot, 0] != first or held[slot, 1] != second):
            slot = (slot + u(1)) & wrap
        found[i] = held_kinds[slot]
        if kinds[i] and not found[i]:
            held[slot, 0], held[slot, 1], held_kinds[slot] = first, second, kinds[i]
