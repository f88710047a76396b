"""This module has joint tables with exact weights, their products over a block, and their hash."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from hashlib import shake_256
from itertools import count
from typing import NamedTuple

import numpy as np

from dyadkey.protocol.types import Array, Samples


@dataclass(frozen=True)
class Joint:
    """A joint table has rows of x, y and a positive weight, which is a Python int of any size."""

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
        """Return the weight of X = Y = x, for each x."""
        weights = np.zeros(self.alphabet, object)
        equal = self.x == self.y
        np.add.at(weights, self.x[equal], self.weights[equal])
        return weights

    def plausible(self) -> "Joint":
        """Return the rows in which neither side can tell from its own sample that they differ."""
        can_match = self.diagonal() > 0
        rows = can_match[self.x] & can_match[self.y]
        return Joint(self.alphabet, self.x[rows], self.y[rows], self.weights[rows])

    def power(self, block: int) -> "Joint":
        """Return the joint table of `block` independent draws, numbered as in `block_symbols`."""

        def numbered(digits: Array) -> Array:
            return reduce(lambda a, b: np.add.outer(a * self.alphabet, b).ravel(), [digits] * block)

        weights = product_weights(self.weights, block)
        return Joint(self.alphabet**block, numbered(self.x), numbered(self.y), weights)


def product_weights(weights: Array, block: int) -> Array:
    return reduce(lambda a, b: np.multiply.outer(a, b).ravel(), [weights] * block)


def block_symbols(samples: Samples, alphabet: int, block: int) -> Array:
    """Return each block as a symbol of the product table. Its first sample is the top digit."""
    symbols = np.zeros(len(samples) // block, np.int32)
    for digits in samples.reshape(-1, block).T:
        symbols = symbols * alphabet + digits.astype(np.int32)
    return symbols


def public_numbers(label: str, count: int) -> Array:
    """Return random-looking 64-bit numbers that depend only on the label."""
    return np.frombuffer(shake_256(f"dyadkey 1 {label}".encode()).digest(8 * count), "<u8")


def run_starts(keys: Array) -> Array:
    """Return the index at which each run of equal keys starts."""
    return np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))


_DRAWS = 4  # The best of so many hashes is taken, if it is good enough.


class PublicHash(NamedTuple):
    values: Array  # F(x) for each symbol of the product table
    error: Fraction  # P(X != Y, both have weight, and F(X) = F(Y))


def choose_hash(joint: Joint, block: int, hash_bits: int) -> PublicHash:
    """Draw F until its error is within (1 - p)/m, which the paper proves only on average.

    F(x) is the xor of a random table for each place in the block. That is universal, which is all
    the proof needs, and its error can be computed without listing the pairs of blocks.
    """
    everything, joint = joint.total**block, joint.plausible()
    equal = int(joint.diagonal().sum()) ** block
    unequal = joint.total**block - equal
    best: tuple[int, Array] | None = None
    for draw in count(1):
        numbers = public_numbers(f"hash {draw}", block * joint.alphabet) % 2**hash_bits
        places = numbers.astype(np.int32).reshape(block, joint.alphabet)
        wrong = _collision_weight(joint, places, hash_bits) - equal
        if best is None or wrong < best[0]:
            best = wrong, places
        if not best[0] or (draw >= _DRAWS and best[0] << hash_bits <= unequal):
            break
    assert best is not None
    values = reduce(lambda a, b: np.bitwise_xor.outer(a, b).ravel(), best[1])
    return PublicHash(values, Fraction(best[0], everything))


def _collision_weight(joint: Joint, places: Array, hash_bits: int) -> int:
    """Return the weight of F(X) = F(Y). It is an xor-convolution over the places, taken at zero."""
    if len(places) == 1:
        return int(joint.weights[places[0][joint.x] == places[0][joint.y]].sum())
    kind = np.int64 if joint.total < 2**63 else object
    spectrum = np.ones(2**hash_bits, object)
    for place in places:
        differences = np.zeros(2**hash_bits, kind)
        np.add.at(differences, place[joint.x] ^ place[joint.y], joint.weights.astype(kind))
        spectrum *= _walsh_hadamard(differences).astype(object)
    return int(spectrum.sum()) >> hash_bits


def _walsh_hadamard(values: Array) -> Array:
    for _ in range(len(values).bit_length() - 1):
        even, odd = values[::2], values[1::2]
        values = np.concatenate([even + odd, even - odd])
    return values
