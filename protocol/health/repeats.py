"""The test for exact copies of earlier samples, and what it remembers for that."""

import struct
import zlib

import numpy as np

from dyadkey.protocol.errors import PoolError
from dyadkey.protocol.health.fingerprints import ARCHIVED, BLOCK, RECENT, Index, Scanner
from dyadkey.protocol.types import Array, Samples

VERSION = 1
HEADER = struct.Struct("<BQQ")  # version, blocks so far, first block that is not under suspicion
RECENT_BLOCKS = 2**14
ARCHIVE_PAIRS = 2**13
SPARE_ROOM = 2**14  # blocks, so that short stretches do not each pay for a new index


class Repeats:
    """Keeps the fingerprints of all recent blocks, and of evenly spaced pairs from all time."""

    def __init__(self, memory: bytes) -> None:
        self._scanner = Scanner()
        self._index = Index(0)
        self._blocks = self._clear_from = 0
        self._recent: Array = np.empty(0, np.uint64)
        self._archive: Array = np.empty((0, 2), np.uint64)
        if memory:
            self._restore(memory)

    def find(self, samples: Samples) -> list[tuple[int, int]]:
        """The ranges that repeat earlier samples, of this stretch or any before it."""
        blocks = len(samples) // BLOCK + 1
        if self._index.room < blocks:
            self._index = self._new_index(blocks + SPARE_ROOM)
        scan = self._scanner.scan(samples, self._index)
        suspect = self._widen(scan.matches)
        self._remember(scan.prints)
        bounds = np.concatenate(([0], scan.ends, [len(samples)]))
        edges = bounds[np.flatnonzero(np.diff(suspect, prepend=False, append=False))]
        return [(start, stop) for start, stop in edges.reshape(-1, 2).tolist() if start < stop]

    def memory(self) -> bytes:
        prints = np.concatenate((self._recent, self._archive.ravel())).astype("<u8")
        body = HEADER.pack(VERSION, self._blocks, self._clear_from) + prints.tobytes()
        return body + zlib.crc32(body).to_bytes(4, "little")

    def _new_index(self, room: int) -> Index:
        index = Index(len(self._recent) + len(self._archive) + room)
        index.add(np.column_stack((self._recent[:-1], self._recent[1:])), RECENT)
        index.add(self._archive, ARCHIVED)
        return index

    def _widen(self, matches: Array) -> Array:
        """Mark the blocks that a copy may reach: as far as the next fingerprint on either side."""
        found = np.flatnonzero(matches)
        reach = np.where(matches[found] == ARCHIVED, _spacing(self._blocks), 1)
        # A match spans the two blocks before the one it ends in. One more block at the far end
        # bridges the runs that a restart left out of the original's fingerprints.
        starts = np.append(found - 2 - reach, 0)
        stops = np.append(found + 2 + reach, max(0, self._clear_from - self._blocks))
        self._clear_from = self._blocks + int(stops.max())
        steps = np.zeros(len(matches) + 1, np.int64)
        np.add.at(steps, np.maximum(starts, 0), 1)
        np.add.at(steps, np.minimum(stops, len(matches)), -1)
        return steps.cumsum()[:-1] > 0

    def _remember(self, prints: Array) -> None:
        """The archive holds the pairs that end in blocks 1, 1 + spacing, 1 + 2·spacing, ..."""
        chain = np.concatenate((self._recent, prints))
        blocks = self._blocks + len(prints)
        spacing = _spacing(blocks)
        kept = self._archive[:: spacing // _spacing(self._blocks)]
        seconds = np.arange(1 + len(kept) * spacing, blocks, spacing) - (blocks - len(chain))
        added = np.column_stack((chain[seconds - 1], chain[seconds]))
        self._archive = np.concatenate((kept, added))
        self._recent = chain[-RECENT_BLOCKS:].copy()
        self._blocks = blocks

    def _restore(self, memory: bytes) -> None:
        body, checksum = memory[:-4], int.from_bytes(memory[-4:], "little")
        if len(body) < HEADER.size or zlib.crc32(body) != checksum:
            raise PoolError("the health tests' record of earlier samples is damaged")
        version, self._blocks, self._clear_from = HEADER.unpack_from(body)
        if version != VERSION:
            raise PoolError(
                f"the health tests' record has version {version}, and this release reads "
                f"version {VERSION}: run the release that wrote it"
            )
        prints = np.frombuffer(body, "<u8", offset=HEADER.size).astype(np.uint64)
        recent = min(self._blocks, RECENT_BLOCKS)
        self._recent, self._archive = prints[:recent], prints[recent:].reshape(-1, 2)
        if self._clear_from > self._blocks:  # a new scanner needs three blocks to find a copy again
            self._clear_from = max(self._clear_from, self._blocks + 3)


def _spacing(blocks: int) -> int:
    """Blocks from one archived pair to the next: it doubles whenever the archive is full."""
    return 1 << (blocks // ARCHIVE_PAIRS).bit_length()
