"""Both halves, and an auditor, derive the same groups, hash and codebook from a plan's table."""

from fractions import Fraction
from functools import cached_property

import numpy as np

from dyadkey.protocol.accounting import COMMIT_BITS, KeyMaterial, Outcome
from dyadkey.protocol.errors import InputError, PeerError
from dyadkey.protocol.plan import Draft, Plan, entropy
from dyadkey.protocol.tables.codebook import Codebook
from dyadkey.protocol.tables.guessing import Guessing
from dyadkey.protocol.tables.joint import (
    Joint,
    PublicHash,
    block_symbols,
    choose_hash,
    product_weights,
    run_starts,
)
from dyadkey.protocol.types import Array, Samples

NO_PATH = 1  # the path of a round in which nothing was revealed


class Matches:
    """This holds the weight of X = Y = x, for each x and each path that is revealed on the way.

    In Theorem 3, Y stands for Bob's guess.
    """

    def __init__(self, plan: Draft, block: int) -> None:
        rows = plan.joint or [(x, x, weight) for x, weight in enumerate(plan.weights)]
        self._joint, self._block = Joint.of(plan.alphabet, rows), block
        self.total = self._joint.total**block
        self.alphabet = plan.alphabet**block
        self.guessing = None
        if "guess" in plan.steps:
            self.guessing = Guessing(self._joint.power(block), plan.doubt_bits)
            self._joint, self._block = self.guessing.guessed, 1
            self.revealed, self.symbols, self.weights = self._right_guesses(self.guessing)
            self.paths = self.guessing.paths(self.symbols, self.revealed)
        else:
            weights = product_weights(self._joint.diagonal(), block)
            self.symbols = np.flatnonzero(weights)
            self.weights = weights[self.symbols]
            self.revealed = np.zeros(len(self.symbols), np.int64)
            self.paths = self.revealed + NO_PATH
        if not len(self.symbols):
            raise InputError("joint gives X = Y no weight: use scheme 'correlated'")

    @cached_property
    def chance(self) -> Fraction:
        """Return P(X = Y), which the paper calls p."""
        return Fraction(int(self.weights.sum()), self.total)

    def public_hash(self, hash_bits: int) -> PublicHash:
        return choose_hash(self._joint, self._block, hash_bits)

    def _right_guesses(self, guessing: Guessing) -> tuple[Array, Array, Array]:
        """Return the bits revealed, the symbol and the weight of each way to guess right."""
        right = guessing.guessed.x == guessing.guessed.y
        keys = guessing.stops[right] * self.alphabet + guessing.guessed.x[right]
        order = np.argsort(keys, kind="stable")
        starts = run_starts(keys[order])
        revealed, symbols = np.divmod(keys[order][starts], self.alphabet)
        return revealed, symbols, np.add.reduceat(guessing.guessed.weights[right][order], starts)


class Table:
    def __init__(self, plan: Plan, matches: Matches | None = None) -> None:
        self._plan = plan
        self.matches = matches = matches or Matches(plan, plan.block)
        self.hash, self.error = matches.public_hash(plan.hash_bits)

        # Each path and W1 has one group: the distribution p(x | X = Y, path, F(x) = W1).
        names = self._group_names(matches.paths, self.hash[matches.symbols])
        order = np.argsort(names, kind="stable")
        starts = run_starts(names[order])
        self._names = names[order][starts]
        self.codebook = Codebook(matches.weights[order], starts, plan.split == "paper")
        # The extra row and column are for paths and guesses that the table does not have.
        self._entries = np.full((matches.revealed.max() + 2, matches.alphabet + 1), -1, np.int32)
        self._entries[matches.revealed[order], matches.symbols[order]] = np.arange(len(order))

    def symbols(self, samples: Samples) -> Array:
        return block_symbols(samples, self._plan.alphabet, self._plan.block)

    def entries(self, symbols: Array, revealed: "Array | int" = 0) -> Array:
        """Return each symbol's entry in the codebook, or -1 for a symbol that has no weight."""
        entries: Array = self._entries[np.minimum(revealed, len(self._entries) - 1), symbols]
        return entries

    def groups(self, paths: "Array | int", tags: Array) -> Array:
        """Return the group of each kept round, from its path and its W1, which are public."""
        names = self._group_names(paths, tags)
        groups = np.searchsorted(self._names, names).clip(max=len(self._names) - 1)
        if (self._names[groups] != names).any():
            raise PeerError("a round was kept whose W1 has no weight in the table")
        return groups

    def outcome(self, rounds: int, groups: Array, levels: Array) -> Outcome:
        """Return the public outcome of so many rounds, given the kept ones' groups and levels."""
        lengths = self.codebook.lengths(groups, levels)
        return Outcome(
            rounds, rounds - len(levels), len(levels) * self._plan.block, lengths=lengths
        )

    def key_material(self, rounds: int, entries: Array, levels: Array) -> KeyMaterial:
        bits, round_lengths = self.codebook.keys(entries, levels)
        outcome = self.outcome(rounds, self.codebook.group_of.take(entries), levels)
        return KeyMaterial(outcome, bits, round_lengths)

    def _group_names(self, paths: "Array | int", tags: Array) -> Array:
        names: Array = np.int64(paths) << self._plan.hash_bits | tags.astype(np.int64)
        return names


# The forecasts below use floats. They serve to choose sizes, and never touch a key.

_SPLIT_ENTRIES = 2**13  # About so many entries are split, and the rest is extrapolated.


def mean_length(table: Table) -> float:
    """Return the key bits of a round: H(X | group), less what the likeliest groups' splits lose."""
    book = table.codebook
    chances = (book.group_weights / table.matches.total).astype(float)
    information = -np.exp2(book.log_chance) * book.log_chance
    entropies = np.bincount(book.group_of, information)
    sizes = np.bincount(book.group_of)
    likeliest = np.argsort(-chances)
    tried = likeliest[np.cumsum(sizes[likeliest]) <= _SPLIT_ENTRIES]
    if not len(tried):
        return float(chances @ entropies - chances.sum())  # A typical loss is under one bit.
    means = [
        next(float(low) for low, high in book.split(group).mean_bounds() if high - low < 1e-3)
        for group in tried.tolist()
    ]
    loss = np.average(entropies[tried] - means, weights=chances[tried])
    return max(0.0, float(chances @ entropies - chances.sum() * loss))


def best_hash_bits(matches: Matches, most_rounds: int) -> int:
    """Return the length of hash that gives the best net yield.

    Each bit of the hash costs a key bit, and halves the mismatches that lose a batch.
    """
    order = np.argsort(matches.paths, kind="stable")
    paths = np.add.reduceat(matches.weights[order], run_starts(matches.paths[order]))
    spare = entropy(matches.weights) - entropy(paths)
    chance, miss = float(matches.chance), float(matches.public_hash(0).error)
    return max(
        range(21),
        key=lambda t: _net_yields(chance * (spare - t - 0.5), miss / 2**t, most_rounds)[1].max(),
    )


def best_rounds(rate: float, error: float, most: int) -> int:
    """Return the most rounds whose net yield is within 1% of the best. Long stretches run
    faster."""
    rounds, net = _net_yields(rate, error, most)
    return int(rounds[net >= net.max() - abs(net.max()) / 100].max())


def _net_yields(rate: float, error: float, most: int) -> tuple[Array, Array]:
    """Return numbers of rounds up to `most`, and the net key bits a round with each."""
    rounds = np.geomspace(1, most, 200).round()
    return rounds, rate * np.exp(-rounds * error) - COMMIT_BITS / rounds
