"""In the first step of Theorem 3 on a table, Bob comes to know X.

The paper cites another paper's lemma here. In its place, Alice reveals a public random label of X
bit by bit, and Bob says stop once his best guess has posterior at least 1 - δ. A *path* is what she
has revealed, behind a leading 1.
"""

from typing import NamedTuple

import numpy as np

from dyadkey.protocol.tables.joint import Joint, public_numbers, run_starts
from dyadkey.protocol.types import Array, Mask

UNKNOWN = -1  # Bob's guess when the table gives his sample and the path no weight
_GO_ON = -2


class _Rule(NamedTuple):
    """A rule gives Bob's guess, or _GO_ON, in each situation after some number of bits."""

    situations: Array  # y and the path as one number, sorted
    guesses: Array


class Guessing:
    def __init__(self, joint: Joint, doubt_bits: int) -> None:
        self.depth = (joint.alphabet - 1).bit_length()
        order = np.argsort(public_numbers("labels", 2**self.depth), kind="stable")
        self._labels = order[: joint.alphabet] + 2**self.depth
        self._rules: list[_Rule] = []

        pairs = self._situations(joint.y, self._labels[joint.x])
        order = np.argsort(pairs, kind="stable")
        starts = run_starts(pairs[order])
        x, y = joint.x[order][starts], joint.y[order][starts]
        weights = np.add.reduceat(joint.weights[order], starts)
        stops, guesses = self._play(x, y, weights, doubt_bits)
        self.guessed = Joint(joint.alphabet, x, guesses, weights)
        """This is the joint table of X and Bob's guess."""
        self.stops = stops
        """For each row of `guessed`, this is how many bits had been revealed when Bob stopped."""

    def paths(self, symbols: Array, revealed: "Array | int") -> Array:
        """Return each symbol's path once so many bits of its label are revealed."""
        paths: Array = self._labels[symbols] >> (self.depth - revealed)
        return paths

    def decide(self, y: Array, paths: Array, revealed: int) -> tuple[Mask, Array]:
        """Return in which rounds Bob stops now, and his guesses."""
        rule = self._rules[min(revealed, len(self._rules) - 1)]
        situations = self._situations(y, paths)
        at = np.searchsorted(rule.situations, situations).clip(max=len(rule.situations) - 1)
        guesses = np.where(rule.situations[at] == situations, rule.guesses[at], UNKNOWN)
        return guesses != _GO_ON, guesses

    def _situations(self, y: Array, paths: Array) -> Array:
        situations: Array = y.astype(np.int64) << self.depth + 1 | paths
        return situations

    def _play(self, x: Array, y: Array, weights: Array, doubt_bits: int) -> tuple[Array, Array]:
        """Build the rules by going through the exchange for every row at once.

        Return each row's revealed bits and guess. The rows must be sorted by y, and then by label.
        """
        stops, guesses = np.zeros(len(x), np.int64), np.zeros(len(x), np.int64)
        rows = np.arange(len(x))
        while len(rows):
            revealed = len(self._rules)
            situations = self._situations(y[rows], self.paths(x[rows], revealed))
            starts = run_starts(situations)
            situation_of = np.repeat(np.arange(len(starts)), np.diff(np.append(starts, len(rows))))
            total = np.add.reduceat(weights[rows], starts)[situation_of]
            # δ is at most 1/2, so a row that is sure enough is a best guess.
            sure = np.flatnonzero((total - weights[rows]) << doubt_bits <= total)
            _, first = np.unique(situation_of[sure], return_index=True)
            rule = _Rule(situations[starts], np.full(len(starts), _GO_ON))
            rule.guesses[situation_of[sure[first]]] = x[rows[sure[first]]]
            self._rules.append(rule)
            stops[rows], guesses[rows] = revealed, rule.guesses[situation_of]
            rows = rows[guesses[rows] == _GO_ON]
        return stops, guesses
