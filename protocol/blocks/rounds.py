"""W1, the level and the key of a long block.

Given its histogram T and X = Y, a block of independent samples is uniform over the M arrangements
of T. With r its rank among them, t = hash_bits, and h a public universal hash:

    hi, lo = divmod(r, 2^t)
    W1     = (T, tag), where tag = lo ^ h(hi)
    B      = the number of blocks with this W1. Given W1, hi is uniform below B.
    level  = k = (B ^ hi).bit_length() - 1: the dyadic part of uniform(B) in which hi lies
    key    = the low k bits of hi
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from gmpy2 import comb, mpz

from dyadkey.protocol.accounting import KeyMaterial, Ledger, Outcome
from dyadkey.protocol.amplification import Big, Hash, seed_size
from dyadkey.protocol.blocks.ranking import rank_blocks
from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.types import Array, Mask, Samples
from dyadkey.protocol.wire.packing import pack, unpack

_AT_ONCE = 128  # rounds whose ranks are unpacked together


class BlockFormat:
    """The public side: sizes and encodings."""

    def __init__(self, plan: Plan) -> None:
        self.alphabet, self.block, self.hash_bits = plan.alphabet, plan.block, plan.hash_bits
        self.rank_bits = plan.block * (plan.alphabet - 1).bit_length()
        self.level_bits = self.rank_bits.bit_length()
        self.seed_size = seed_size(self.rank_bits, self.hash_bits)
        self.tag_size = (self.hash_bits + 7) // 8

    def hash(self, seed: bytes) -> Hash:
        return Hash(seed, self.rank_bits, self.hash_bits)

    def pack_histograms(self, histograms: Array) -> bytes:
        return pack(histograms[:, 1:], self.block.bit_length())

    def unpack_histograms(self, data: bytes, rounds: int) -> Array:
        counts = unpack(data, rounds * (self.alphabet - 1), self.block.bit_length())
        counts = counts.reshape(rounds, self.alphabet - 1).astype(np.int64)
        zeros = self.block - counts.sum(axis=1)
        if (zeros < 0).any():
            raise PeerError("a histogram in W1 counts more samples than a block has")
        return np.column_stack([zeros, counts])

    def pack_tags(self, tags: Sequence[Big]) -> bytes:
        return b"".join([int(tag).to_bytes(self.tag_size) for tag in tags])

    def unpack_tags(self, data: bytes, rounds: int) -> list[int]:
        size = self.tag_size
        if len(data) != rounds * size:
            raise PeerError(f"W1 does not hold {rounds} tags")
        return [int.from_bytes(data[at * size : (at + 1) * size]) for at in range(rounds)]

    def same_tags(self, ours: Sequence[Big], data: bytes) -> Mask:
        theirs = self.unpack_tags(data, len(ours))
        return np.array([a == b for a, b in zip(ours, theirs, strict=True)], np.bool_)

    def class_sizes(self, histograms: Array, tags: Sequence[Big], h: Hash) -> list[Big]:
        """B of each round: every full row of 2^t ranks has one block with the tag, and the last,
        partial row may have one."""

        @lru_cache(maxsize=1024)
        def rows(histogram: tuple[int, ...]) -> tuple[Big, Big, Big]:
            full, partial = divmod(arrangements(histogram), 1 << self.hash_bits)
            return full, partial, h(full)

        sizes = []
        for histogram, tag in zip(histograms, tags, strict=True):
            full, partial, mask = rows(tuple(histogram.tolist()))
            sizes.append(full + 1 if tag ^ mask < partial else full)
        return sizes

    def outcome(self, rounds: int, levels: Array) -> Outcome:
        """`levels` are those of the rounds that were kept. Each is its key's length."""
        ledger = Ledger(credit=int(levels.sum(dtype=np.int64)))
        return Outcome(rounds, rounds - len(levels), len(levels) * self.block, ledger)


def arrangements(histogram: Sequence[int]) -> Big:
    total, seen = mpz(1), 0
    for count in histogram:
        seen += count
        total *= comb(seen, count)
    return total


class Blocks:
    """One side's blocks. Samples that do not fill the last block are left out."""

    def __init__(self, form: BlockFormat, samples: Samples) -> None:
        self._form = form
        self.rounds = len(samples) // form.block
        blocks = samples[: self.rounds * form.block].reshape(self.rounds, form.block)
        self.histograms, self._bytes = rank_blocks(blocks, form.alphabet)
        self._ranks = [mpz.from_bytes(row.tobytes(), "little") for row in self._bytes]

    def tags(self, h: Hash) -> list[Big]:
        t = self._form.hash_bits
        if not t:
            return [0] * self.rounds
        low = mpz((1 << t) - 1)
        return [rank & low ^ h(rank >> t) for rank in self._ranks]

    def levels(self, tags: Sequence[Big], h: Hash) -> Array:
        t = self._form.hash_bits
        pairs = zip(self._form.class_sizes(self.histograms, tags, h), self._ranks, strict=True)
        return np.array([(size ^ rank >> t).bit_length() - 1 for size, rank in pairs], np.int64)

    def key_material(self, kept: Array, levels: Array) -> KeyMaterial:
        """The keys of the rounds numbered in `kept`, each low bit first."""
        t, bits, end = self._form.hash_bits, np.empty(levels.sum(dtype=np.int64), np.uint8), 0
        for start in range(0, len(kept), _AT_ONCE):
            ranks = np.unpackbits(self._bytes[kept[start:][:_AT_ONCE]], axis=1, bitorder="little")
            for rank, k in zip(ranks, levels[start:][:_AT_ONCE].tolist(), strict=True):
                bits[end : end + k] = rank[t : t + k]
                end += k
        return KeyMaterial(self._form.outcome(self.rounds, levels), bits)


# Plain tags of blocks, for samples that may depend on each other. They are charged in full.


def plain_tags(form: BlockFormat, samples: Samples, h: Hash) -> list[Big]:
    blocks = samples.reshape(-1, form.block)
    padding = -form.block % 8  # so that each block starts on a byte
    width = (form.alphabet - 1).bit_length()
    data = pack(np.pad(blocks, ((0, 0), (padding, 0))), width)
    size = (form.block + padding) * width // 8
    return [h(mpz.from_bytes(data[at : at + size], "big")) for at in range(0, len(data), size)]
