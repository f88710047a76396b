"""Joint tables with exact weights, and their products over a block."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from hashlib import shake_256

import numpy as np

from protocol.types import Array, Samples


@dataclass(frozen=True)
class Joint:
    """Rows of x, y and a positive weight. The weights are Python integers, of any size."""

    alphabet: int
    x: Array
    y: Array
    weights: Array

    @classmethod
    def of(cls, alphabet: int, rows: Sequence[tuple[int, int, int]]) -> "Joint":
        x, y, weights = zip(*(row for row in rows if row[2]), strict=True)
        return cls(alphabet, np.array(x), np.array(y), np.array(weights, object))

    @property
    def total(self) -> int:
        return int(self.weights.sum())

    def diagonal(self) -> Array:
        """The weight of X = Y = x, for each x."""
        weights = np.zeros(self.alphabet, object)
        equal = self.x == self.y
        np.add.at(weights, self.x[equal], self.weights[equal])
        return weights

    def plausible(self) -> "Joint":
        """The rows in which neither side can tell from its own sample that they differ."""
        can_match = self.diagonal() > 0
        rows = can_match[self.x] & can_match[self.y]
        return Joint(self.alphabet, self.x[rows], self.y[rows], self.weights[rows])

    def power(self, block: int) -> "Joint":
        def numbered(digits: Array) -> Array:
            return reduce(lambda a, b: np.add.outer(a * self.alphabet, b).ravel(), [digits] * block)

        weights = product_weights(self.weights, block)
        return Joint(self.alphabet**block, numbered(self.x), numbered(self.y), weights)


def product_weights(weights: Array, block: int) -> Array:
    return reduce(lambda a, b: np.multiply.outer(a, b).ravel(), [weights] * block)


def block_symbols(samples: Samples, alphabet: int, block: int) -> Array:
    """Each block as one symbol of the product table: its samples are the digits, high first."""
    symbols = np.zeros(len(samples) // block, np.int32)
    for digits in samples.reshape(-1, block).T:
        symbols = symbols * alphabet + digits.astype(np.int32)
    return symbols


def public_numbers(label: str, count: int) -> Array:
    """Random-looking 64-bit numbers that are the same everywhere."""
    return np.frombuffer(shake_256(f"dyadkey 1 {label}".encode()).digest(8 * count), "<u8")


def run_starts(keys: Array) -> Array:
    """Where each run of equal keys starts."""
    return np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
