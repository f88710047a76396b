"""Everything that both halves, and an auditor, derive from a plan's table."""

from fractions import Fraction
from functools import cached_property

import numpy as np

from protocol.accounting.harvest import Harvest, Outcome
from protocol.errors import InputError, PeerError
from protocol.plan import Draft, Plan
from protocol.tables.codebook import Codebook
from protocol.tables.guessing import Guessing
from protocol.tables.joint import Joint, block_symbols, product_weights, run_starts
from protocol.tables.public_hash import PublicHash, choose_hash
from protocol.types import Array, Samples

NO_PATH = 1  # nothing was revealed


class Matches:
    """The weight of X = Y = x, by the path revealed on the way. Y is Bob's guess in Theorem 3."""

    def __init__(self, plan: Draft, block: int) -> None:
        rows = plan.joint or [(x, x, weight) for x, weight in enumerate(plan.weights)]
        self._joint, self._block = Joint.of(plan.alphabet, rows), block
        self.total = self._joint.total**block
        self.alphabet = plan.alphabet**block
        self.guessing = None
        if plan.scheme == "correlated":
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
        """The paper's p."""
        return Fraction(int(self.weights.sum()), self.total)

    def public_hash(self, hash_bits: int) -> PublicHash:
        return choose_hash(self._joint, self._block, hash_bits)

    def _right_guesses(self, guessing: Guessing) -> tuple[Array, Array, Array]:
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

        # One group for each path and W1: the distribution p(x | X = Y, path, F(x) = W1).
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
        """-1 for a symbol that has no weight."""
        entries: Array = self._entries[np.minimum(revealed, len(self._entries) - 1), symbols]
        return entries

    def groups(self, paths: "Array | int", tags: Array) -> Array:
        """The groups of rounds that were kept, from public values."""
        names = self._group_names(paths, tags)
        groups = np.searchsorted(self._names, names).clip(max=len(self._names) - 1)
        if (self._names[groups] != names).any():
            raise PeerError("a round was kept whose W1 has no weight in the table")
        return groups

    def outcome(self, rounds: int, groups: Array, levels: Array) -> Outcome:
        """`groups` and `levels` are those of the rounds that were kept."""
        lengths = self.codebook.lengths(groups, levels)
        return Outcome(
            rounds, rounds - len(levels), len(levels) * self._plan.block, lengths=lengths
        )

    def harvest(self, rounds: int, entries: Array, levels: Array) -> Harvest:
        bits, round_lengths = self.codebook.keys(entries, levels)
        outcome = self.outcome(rounds, self.codebook.group_of.take(entries), levels)
        return Harvest(outcome, bits, round_lengths)

    def _group_names(self, paths: "Array | int", tags: Array) -> Array:
        names: Array = np.int64(paths) << self._plan.hash_bits | tags.astype(np.int64)
        return names
