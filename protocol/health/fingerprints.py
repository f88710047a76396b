"""Fingerprints of blocks of runs, and the search for them at every later run, as rsync does.

Counting in runs of equal samples makes a block longer as the source loses entropy, with no
calibration: two neighbours that differ have probability at most 1/4 under any independent source.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dyadkey.protocol.bitmaps import change_words, count_bits
from dyadkey.protocol.kernel import kernel, trailing_zeros
from dyadkey.protocol.types import Array, Mask, Samples

UNSEEN, RECENT, ARCHIVED = 0, 1, 2  # the kinds of pair
FILTER_BITS = 15  # log2 of the filter's words: small enough for the cache


class PairIndex:
    """A set of pairs of fingerprints that is quick to ask about pairs it does not hold.

    It uses open addressing, behind a Bloom filter on the second fingerprint of each pair.
    """

    def __init__(self, room: int) -> None:
        slots = 1 << (5 * room // 4).bit_length()
        self.room = room  # pairs that may still be added
        self._filter = np.zeros(1 << FILTER_BITS, np.uint64)
        self._pairs = np.empty((slots, 2), np.uint64)
        self._kinds = np.zeros(slots, np.uint8)

    def add(self, pairs: Array, kind: int) -> None:
        _expect(self._filter, np.ascontiguousarray(pairs[:, 1]), 0, 1)
        kinds, found = np.full(len(pairs), kind, np.uint8), np.empty(len(pairs), np.uint8)
        _visit(self._pairs, self._kinds, pairs, kinds, found)
        self.room -= len(pairs)

    def follow(self, prints: Array, first_end: int, first_pair: int) -> Array:
        """Look up each pair of `prints` that are BLOCK apart, and add those that end a block.

        The pairs numbered `first_end`, `first_end` + BLOCK and so on do, unless they come before
        `first_pair`. Returns the kind of match in each block, and in the unfinished one.
        """
        ends = range(first_end, len(prints) - BLOCK, BLOCK)
        matches = np.zeros(len(ends) + 1, np.uint8)
        _follow(self._filter, self._pairs, self._kinds, prints, first_end, first_pair, matches)
        self.room -= len(ends) - len(range(first_end, min(first_pair, ends.stop), BLOCK))
        return matches


@kernel
def _expect(words: Array, seconds: Array, start: int, step: int | np.int64) -> None:
    u = np.uint64
    for at in range(start, len(seconds), step):
        second = seconds[at]
        bits = u(1) << (second >> u(32) & u(63)) | u(1) << (second >> u(38) & u(63))
        words[second >> u(64 - FILTER_BITS)] |= bits


@kernel
def _sift(words: Array, seconds: Array) -> Array:
    """Return the places of the fingerprints that pass the filter."""
    u = np.uint64
    places, count = np.empty(len(seconds), np.int32), 0
    for place in range(len(seconds)):
        second = seconds[place]
        word = words[second >> u(64 - FILTER_BITS)]
        if word >> (second >> u(32) & u(63)) & word >> (second >> u(38) & u(63)) & u(1):
            places[u(count)], count = place, count + 1
    return places[:count]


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


@kernel
def _follow(
    words: Array,
    held: Array,
    held_kinds: Array,
    prints: Array,
    first_end: int,
    first_pair: int,
    matches: Array,
) -> None:
    seconds = prints[BLOCK:]
    _expect(words, seconds, first_end, np.int64(BLOCK))
    places = _sift(words, seconds)
    pairs, kinds = np.empty((len(places), 2), np.uint64), np.zeros(len(places), np.uint8)
    for i, place in enumerate(places):
        pairs[i, 0], pairs[i, 1] = prints[place], seconds[place]
        kinds[i] = RECENT * (place >= first_pair and (place - first_end) % BLOCK == 0)
    found = np.zeros(len(places), np.uint8)
    _visit(held, held_kinds, pairs, kinds, found)
    for i, place in enumerate(places):
        block = max(0, (place - first_end + BLOCK - 1) // BLOCK)
        matches[block] = max(matches[block], found[i])


BLOCK = 128  # runs
CHUNK = 2**17  # samples at a time, so that the work stays in the cache
BASE = 0x9E3779B97F4A7C15
BASE_TO_BLOCK = pow(BASE, BLOCK, 2**64)
SCRAMBLE = 0xD6E8FEB86659FD93


REFERENCE_RUNS = 72  # two independent samplings of so many agree with probability at most 3^-72
_HALF = REFERENCE_RUNS // 2
_REFERENCE_FILTER_BITS = 17  # the top bits of a fingerprint that are looked up first
_BASE_TO_HALF = np.uint64(pow(BASE, _HALF, 2**64))


def fingerprint_of(samples: Samples) -> tuple[int, bytes]:
    """Return the number of whole runs, and a fingerprint of the first few if there are enough."""
    changes, hashes, _ = Scanner().advance(samples)
    runs = max(0, len(changes) - 1)
    pair = _half_prints(hashes[2 * BLOCK :][: REFERENCE_RUNS + 1])[::_HALF]
    return runs, pair.astype("<u8").tobytes() if runs >= REFERENCE_RUNS else b""


def _half_prints(hashes: Array) -> Array:
    return hashes[_HALF:] - hashes[:-_HALF] * _BASE_TO_HALF


class ReferenceSearch:
    def __init__(self, fingerprints: Sequence[bytes]) -> None:
        pairs = np.frombuffer(b"".join(fingerprints), "<u8").astype(np.uint64).reshape(-1, 2)
        self._order = np.argsort(pairs[:, 1])
        self._firsts, self._seconds = pairs[self._order].T.copy()
        self._filter = np.zeros(1 << _REFERENCE_FILTER_BITS, np.bool_)
        self._filter[self._seconds >> 64 - _REFERENCE_FILTER_BITS] = True

    def find(self, hashes: Array) -> tuple[Array, Array]:
        """Return the new runs at which a reference sample ends, and which one it is."""
        return _find_references(hashes, self._filter, self._firsts, self._seconds, self._order)


@kernel
def _find_references(
    hashes: Array, expected: Mask, firsts: Array, seconds: Array, order: Array
) -> tuple[Array, Array]:
    count, found = len(hashes) - 2 * BLOCK, 0
    runs, which = np.empty(count, np.int64), np.empty(count, np.int64)
    ends, middles = hashes[2 * BLOCK :], hashes[2 * BLOCK - _HALF :]
    starts = hashes[2 * BLOCK - REFERENCE_RUNS :]
    for run in range(count):
        second = ends[run] - middles[run] * _BASE_TO_HALF
        if expected[second >> np.uint64(64 - _REFERENCE_FILTER_BITS)]:
            runs[found], found = run, found + 1
    passed, found = found, 0
    for run in runs[:passed]:
        second = ends[run] - middles[run] * _BASE_TO_HALF
        at = np.searchsorted(seconds, second) % len(seconds)
        if seconds[at] == second and firsts[at] == middles[run] - starts[run] * _BASE_TO_HALF:
            runs[found], which[found], found = run, order[at], found + 1
    return runs[:found], which[:found]


class Scan(NamedTuple):
    prints: Array  # of each block that was finished
    ends: Array  # the sample at which each of them ended
    matches: Array  # the kind of match that ended in each of them, and in the unfinished one
    references: Array  # for each one that was found: the sample at which it ends, and which it is


_NO_REFERENCES = np.empty((0, 2), np.int64)


class Scanner:
    """Follows a stream. Its state gives away the last two blocks, so it is never stored."""

    def __init__(self) -> None:
        self._hashes = np.zeros(2 * BLOCK, np.uint64)  # of the stream up to each of the last runs
        self._runs = -1  # the first run may have lost its start, and belongs to no block
        self._last: int | None = None
        self._run_start = 0  # counted from the next sample

    def scan(self, samples: Samples, index: PairIndex, search: ReferenceSearch | None) -> Scan:
        """Look every two blocks' worth of runs up in the index, and add the new blocks to it."""
        room = len(samples) // BLOCK + 2
        prints, ends = np.empty(room, np.uint64), np.empty(room, np.int64)
        matches = np.zeros(room, np.uint8)
        done, references = 0, [_NO_REFERENCES]
        for start in range(0, len(samples), CHUNK):
            part = self._scan_chunk(samples[start : start + CHUNK], index, search)
            if len(part.references):
                references.append(part.references + np.array([start, 0]))
            stop = done + len(part.prints)
            prints[done:stop], ends[done:stop] = part.prints, part.ends + np.int64(start)
            matches[done : stop + 1] = np.maximum(matches[done : stop + 1], part.matches)
            done = stop
        return Scan(prints[:done], ends[:done], matches[: done + 1], np.concatenate(references))

    def _scan_chunk(
        self, samples: Samples, index: PairIndex, search: ReferenceSearch | None
    ) -> Scan:
        runs = self._runs
        first_end = BLOCK - 1 - (runs if runs < 0 else runs % BLOCK)  # changes before a block ends
        changes, hashes, prints = self.advance(samples)
        matches = index.follow(prints, first_end, BLOCK - runs)
        references = _NO_REFERENCES
        if search:
            ends, which = search.find(hashes)
            references = np.column_stack((changes[ends], which))
        return Scan(
            prints[BLOCK + first_end :: BLOCK], changes[first_end::BLOCK], matches, references
        )

    def advance(self, samples: Samples) -> tuple[Array, Array, Array]:
        """Return where runs end, the hash of the stream up to each, and the fingerprint of the
        block that ends with each. The hashes start two blocks early, and the fingerprints one."""
        samples = np.require(samples, requirements=["C", "W"])
        changed = self._last is not None and int(samples[0]) != self._last
        changes, hashes, prints = _roll(samples, changed, self._run_start, self._hashes)
        self._hashes = hashes[-2 * BLOCK :].copy()
        self._runs += len(changes)
        self._last = int(samples[-1])
        self._run_start = (int(changes[-1]) if len(changes) else self._run_start) - len(samples)
        return changes, hashes, prints


@kernel
def _roll(samples: Samples, changed: bool, start: int, before: Array) -> tuple[Array, Array, Array]:
    """Hash each run. If `changed`, the first sample ends one, which began at `start`."""
    # H(j) = H(j-1)·BASE + scrambled (length of run j, the value after it)
    # the fingerprint of the block that ends with run j = H(j) - H(j - BLOCK)·BASE^BLOCK
    u, differs = np.uint64, change_words(samples)
    runs = count_bits(differs) + changed
    changes, hashes = np.empty(runs, np.int32), np.empty(2 * BLOCK + runs, np.uint64)
    prints = np.empty(BLOCK + runs, np.uint64)
    for old in range(BLOCK):
        hashes[old], hashes[old + BLOCK] = before[old], before[old + BLOCK]
        prints[old] = before[old + BLOCK] - before[old] * u(BASE_TO_BLOCK)
    latest, previous, j, carry = before[-1], u(start), u(0), u(changed)
    for at in range(len(differs)):
        word, carry = differs[at] << u(1) | carry, differs[at] >> u(63)
        while word:
            change = u(64 * at) + trailing_zeros(word)
            word &= word - u(1)
            run = (change - previous << u(20) | samples[change]) * u(SCRAMBLE)
            latest = latest * u(BASE) + (run ^ run >> u(32))
            changes[j], hashes[j + u(2 * BLOCK)] = change, latest
            prints[j + u(BLOCK)] = latest - hashes[j + u(BLOCK)] * u(BASE_TO_BLOCK)
            previous, j = change, j + u(1)
    return changes, hashes, prints
