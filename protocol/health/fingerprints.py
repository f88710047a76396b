"""Fingerprints of blocks of runs, and the search for them at every later run, as rsync does.

Counting in runs of equal samples makes a block longer as the source grows duller, with no
calibration: two neighbours that differ have probability at most 1/4 under any independent source.
"""

from typing import NamedTuple

import numpy as np

from protocol.kernel import kernel
from protocol.types import Array, Samples

BLOCK = 128  # runs
CHUNK = 2**16  # samples at a time, so that the work stays in the cache
RING = 4 * BLOCK
BASE = 0x9E3779B97F4A7C15
BASE_TO_BLOCK = pow(BASE, BLOCK, 2**64)
SCRAMBLE = 0xD6E8FEB86659FD93

UNSEEN, RECENT, ARCHIVED = 0, 1, 2


class Index:
    """A hash set of the fingerprints of two blocks in a row, behind a one-bit filter."""

    def __init__(self, capacity: int) -> None:
        slots = 1 << (3 * capacity // 2 + 64).bit_length()
        self.filter = np.zeros(slots // 2, np.uint64)
        self.pairs = np.empty((slots, 2), np.uint64)
        self.kinds = np.zeros(slots, np.uint8)

    def add(self, pairs: Array, kind: int) -> None:
        """A pair that is in the set already keeps its kind."""
        _add_all(self.filter, self.pairs, self.kinds, pairs, kind)


class Scan(NamedTuple):
    prints: Array  # of each block that was finished
    ends: Array  # the sample at which each of them ended
    matches: Array  # the kind of match that ended in each of them, and in the unfinished one


class Scanner:
    """Follows a stream. Its state gives away the last few blocks, so it is never stored."""

    def __init__(self) -> None:
        self._ring = np.zeros(RING, np.uint64)  # hashes of the stream up to each of the last runs
        self._runs = -1  # the first run may have lost its start, and belongs to no block
        self._last: int | None = None
        self._age = 0  # samples since the last change

    def scan(self, samples: Samples, index: Index) -> Scan:
        """Look every place up in the index, and add the new blocks to it on the way."""
        room = len(samples) // BLOCK + 2
        prints, ends = np.empty(room, np.uint64), np.empty(room, np.int64)
        matches = np.zeros(room, np.uint8)
        changes = np.empty(min(len(samples), CHUNK), np.int64)
        done = 0
        for start in range(0, len(samples), CHUNK):
            chunk = samples[start : start + CHUNK].astype(np.uint32)
            last = int(chunk[0]) if self._last is None else self._last
            count = _find_changes(chunk, last, changes)
            finished = _follow(
                chunk, changes[:count], self._age, self._ring, self._runs,
                index.filter, index.pairs, index.kinds,
                prints[done:], ends[done:], matches[done:],
            )  # fmt: skip
            ends[done : done + finished] += start
            done += finished
            self._runs += count
            self._last = int(chunk[-1])
            self._age = len(chunk) - (int(changes[count - 1]) if count else -self._age)
        return Scan(prints[:done], ends[:done], matches[: done + 1])


@kernel
def _find_changes(samples: Samples, last: int, changes: Array) -> int:
    count = 0
    for i in range(len(samples)):
        changes[np.uint64(count)] = i  # written always and kept sometimes: no branch to mispredict
        count += samples[i] != last
        last = samples[i]
    return count


@kernel
def _follow(
    samples: Samples, changes: Array, age: int, ring: Array, runs: int,
    bits: Array, pairs: Array, kinds: Array,
    prints: Array, ends: Array, matches: Array,
) -> int:  # fmt: skip
    # H(j) = H(j-1)·BASE + scrambled run j;  the block ending at j has H(j) - H(j-BLOCK)·BASE^BLOCK
    u = np.uint64
    wrap, filter_wrap = u(RING - 1), u(len(bits) - 1)
    whole = ring[u(runs) & wrap]
    previous, done = -age, 0
    for i in range(len(changes)):
        place = changes[i]
        run = (u(place - previous) << u(20) | samples[u(place)]) * u(SCRAMBLE)
        previous = place
        runs += 1
        whole = whole * u(BASE) + (run ^ run >> u(32))
        ring[u(runs) & wrap] = whole
        middle = ring[u(runs - BLOCK) & wrap]
        second = whole - middle * u(BASE_TO_BLOCK)
        ends_block = runs % BLOCK == 0 and runs > 0
        if bits[second >> u(32) & filter_wrap] >> (second >> u(58)) & u(1) or ends_block:
            first = middle - ring[u(runs - 2 * BLOCK) & wrap] * u(BASE_TO_BLOCK)
            kind = RECENT if ends_block and runs > BLOCK else UNSEEN
            matches[done] = max(matches[done], _visit(bits, pairs, kinds, first, second, kind))
            if ends_block:
                prints[done], ends[done] = second, place
                done += 1
    return done


@kernel
def _add_all(bits: Array, pairs: Array, kinds: Array, new: Array, kind: int) -> None:
    for i in range(len(new)):
        _visit(bits, pairs, kinds, new[i, 0], new[i, 1], kind)


@kernel
def _visit(
    bits: Array, pairs: Array, kinds: Array, first: np.uint64, second: np.uint64, kind: int
) -> int:
    """Return the kind that the pair has in the index. If it has none, give it `kind`."""
    u = np.uint64
    wrap = u(len(kinds) - 1)
    slot = (first * u(SCRAMBLE) + second) >> u(32) & wrap
    while kinds[slot] != UNSEEN:
        if pairs[slot, 0] == first and pairs[slot, 1] == second:
            return int(kinds[slot])
        slot = (slot + u(1)) & wrap
    if kind != UNSEEN:
        pairs[slot, 0], pairs[slot, 1], kinds[slot] = first, second, kind
        bits[second >> u(32) & u(len(bits) - 1)] |= u(1) << (second >> u(58))
    return UNSEEN
