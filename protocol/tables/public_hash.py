"""Theorem 2's F on a table: fixed, public, and with an exactly known error."""

from fractions import Fraction
from functools import reduce
from itertools import count
from typing import NamedTuple

import numpy as np

from protocol.tables.joint import Joint, public_numbers
from protocol.types import Array

_DRAWS = 4  # the best of these is taken, if it is good enough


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
    """The weight of F(X) = F(Y): an xor-convolution over the places, taken at zero."""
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
