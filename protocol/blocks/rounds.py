"""A long block's W1, level and key all follow from its histogram and its rank.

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
from typing import TypeAlias

import numpy as np
from gmpy2 import comb, f_mod_2exp, mpz

from dyadkey.protocol.accounting import KeyMaterial, Ledger, Outcome
from dyadkey.protocol.amplification import Big, Hash, seed_size
from dyadkey.protocol.blocks.ranking import rank_blocks
from dyadkey.protocol.blocks.words import (
    as_rows,
    bit_field,
    highest_difference,
    is_below,
    low_bits,
    multiply_add,
    words_for,
)
from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.types import Array, Mask, Samples
from dyadkey.protocol.wire.packing import pack, unpack

Tags: TypeAlias = Array
"""Each round's tag is one row of 64-bit words."""


class BlockHash(Hash):
    """This is the public hash h, which can also take a whole stretch's numbers at once."""

    def of_rows(self, numbers: Array) -> Tags:
        parts = [f_mod_2exp(part, self._width) for part in (self._a, self._b)]
        factor, addend = as_rows(parts, words_for(self._width))
        results = multiply_add(numbers, factor, addend, self._input_bits // 64)
        return bit_field(results, self._input_bits, self._width - self._input_bits)


class BlockFormat:
    """This holds what is public about a plan's blocks: their sizes and their encodings."""

    def __init__(self, plan: Plan) -> None:
        self.alphabet, self.block, self.hash_bits = plan.alphabet, plan.block, plan.hash_bits
        self.rank_bits = plan.block * (plan.alphabet - 1).bit_length()
        self.level_bits = self.rank_bits.bit_length()
        self.seed_size = seed_size(self.rank_bits, self.hash_bits)
        self.tag_size = (self.hash_bits + 7) // 8

    def hash(self, seed: bytes) -> BlockHash:
        return BlockHash(seed, self.rank_bits, self.hash_bits)

    def pack_histograms(self, histograms: Array) -> bytes:
        return pack(histograms[:, 1:], self.block.bit_length())

    def unpack_histograms(self, data: bytes, rounds: int) -> Array:
        counts = unpack(data, rounds * (self.alphabet - 1), self.block.bit_length())
        counts = counts.reshape(rounds, self.alphabet - 1).astype(np.int64)
        zeros = self.block - counts.sum(axis=1)
        if (zeros < 0).any():
            raise PeerError("a histogram in W1 counts more samples than a block has")
        return np.column_stack([zeros, counts])

    def pack_tags(self, tags: Tags) -> bytes:
        return self._tag_bytes(tags).tobytes()

    def unpack_tags(self, data: bytes, rounds: int) -> list[int]:
        return [int.from_bytes(tag.tobytes()) for tag in self._received_tags(data, rounds)]

    def same_tags(self, ours: Tags, data: bytes) -> Mask:
        same: Mask = (self._tag_bytes(ours) == self._received_tags(data, len(ours))).all(axis=1)
        return same

    def _tag_bytes(self, tags: Tags) -> Array:
        """Return each tag as a row of bytes, with the high byte first."""
        return tags.astype("<u8").view(np.uint8)[:, : self.tag_size][:, ::-1]

    def _received_tags(self, data: bytes, rounds: int) -> Array:
        if len(data) != rounds * self.tag_size:
            raise PeerError(f"W1 does not hold {rounds} tags")
        return np.frombuffer(data, np.uint8).reshape(rounds, self.tag_size)

    def class_sizes(self, histograms: Array, tags: Sequence[Big], h: Hash) -> list[Big]:
        """Return B for each round. `Blocks.levels` does the same on words.

        Every full row of 2^t ranks has one block with the tag, and the last, partial row may have
        one.
        """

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
        """Return the outcome of so many rounds, given the kept ones' levels, which are key
        lengths."""
        ledger = Ledger(credit=int(levels.sum(dtype=np.int64)))
        return Outcome(rounds, rounds - len(levels), len(levels) * self.block, ledger)


def arrangements(histogram: Sequence[int]) -> Big:
    """Return M, the number of different blocks that have this histogram."""
    total, seen = mpz(1), 0
    for count in histogram:
        seen += count
        total *= comb(seen, count)
    return total


class Blocks:
    """These are one side's blocks. Samples that do not fill the last block are left out."""

    def __init__(self, form: BlockFormat, samples: Samples) -> None:
        self._form = form
        self.rounds = len(samples) // form.block
        blocks = samples[: self.rounds * form.block].reshape(self.rounds, form.block)
        self.histograms, ranks = rank_blocks(blocks, form.alphabet)
        self._lows, self._highs = self._split(ranks.view("<u8"))

    def tags(self, h: BlockHash) -> Tags:
        return self._lows ^ h.of_rows(self._highs) if self._form.hash_bits else self._lows

    def levels(self, tags: Tags, h: BlockHash) -> Array:
        histograms, kinds = _distinct(self.histograms)
        counts = [arrangements(histogram) for histogram in histograms.tolist()]
        words = words_for(self._form.rank_bits + 1)
        partial, full = self._split(as_rows(counts, words))
        # Each histogram has two class sizes: without a block in the partial row, and with one.
        more = as_rows([(count >> self._form.hash_bits) + 1 for count in counts], full.shape[1])
        has_more = is_below(tags ^ h.of_rows(full)[kinds], partial[kinds])
        sizes = np.concatenate([full, more])
        return highest_difference(self._highs, sizes, kinds + len(full) * has_more)

    def key_material(self, kept: Array, levels: Array) -> KeyMaterial:
        """Return the keys of the rounds that are numbered in `kept`, each with its low bit
        first."""
        bits = low_bits(self._highs, kept, levels)
        return KeyMaterial(self._form.outcome(self.rounds, levels), bits)

    def _split(self, numbers: Array) -> tuple[Array, Array]:
        """Return lo and hi of each number. The words of hi are wide enough for any class size."""
        t = self._form.hash_bits
        high_bits = max(0, self._form.rank_bits - t) + 2
        return bit_field(numbers, 0, t), bit_field(numbers, t, high_bits)


def _distinct(histograms: Array) -> tuple[Array, Array]:
    """Return the different histograms, and which of them each round has."""
    counts = np.ascontiguousarray(histograms[:, 1:])
    names = counts if counts.shape[1] == 1 else counts.view(f"V{counts.shape[1] * counts.itemsize}")
    _, firsts, kinds = np.unique(names.ravel(), return_index=True, return_inverse=True)
    return histograms[firsts], kinds


def plain_tags(form: BlockFormat, samples: Samples, h: Hash) -> Tags:
    """Return a hash of each block, for samples that may depend on each other.

    These tags are charged in full.
    """
    blocks = samples.reshape(-1, form.block)
    padding = -form.block % 8  # With this, each block starts on a byte.
    width = (form.alphabet - 1).bit_length()
    data = pack(np.pad(blocks, ((0, 0), (padding, 0))), width)
    size = (form.block + padding) * width // 8
    tags = [h(mpz.from_bytes(data[at : at + size], "big")) for at in range(0, len(data), size)]
    return as_rows(tags, words_for(form.hash_bits))
