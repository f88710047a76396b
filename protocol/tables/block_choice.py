"""A `common` plan on a table gets the block with the best yield. The floats here never touch a key.

The split loses a fraction of a bit in each round, so it pays to put several samples in one. But the
product table of a skewed source grows too large before that loss is small. Such a source gets a
long block, which is split by its histogram and needs no table.
"""

from collections.abc import Mapping, Sequence
from math import e, log, log2, pi, sqrt

import numpy as np

from dyadkey.protocol.accounting import COMMIT_BITS
from dyadkey.protocol.plan import MAX_ALPHABET, MAX_BLOCK, MAX_TABLE, Draft, entropy
from dyadkey.protocol.tables.joint import product_weights
from dyadkey.protocol.tables.split import best_split

_COMPARED_SAMPLES = 2**18
_GOOD_ENOUGH = 0.945  # This is a share of H(X). Set-aside samples take another hundredth.
_TOLERANCE = 0.005  # This share of H(X) is given up for a shorter block.
_LARGEST_PRODUCT = 2**13  # A table with more weighted entries takes seconds to split.
_UNSPLIT = 1e-3  # the share of the rounds whose levels are left out of a forecast
_LONG_BLOCKS = [2**power for power in range(8, MAX_BLOCK.bit_length())]


def best_block(draft: Draft, longest: int) -> int:
    """Return 1 if single samples yield enough, else the block of a product table if one does, else
    the block that yields most. Of blocks that yield nearly the same, the shortest wins."""
    weights = [weight for weight in draft.weights if weight]
    if not 1 < len(weights) <= _LARGEST_PRODUCT:
        return 1
    whole = _COMPARED_SAMPLES * entropy(weights)
    shares = {1: _product_yield(draft, weights, 1) / whole}
    if shares[1] >= _GOOD_ENOUGH:
        return 1
    for block in range(2, min(longest, _LARGEST_PRODUCT.bit_length()) + 1):
        if len(weights) ** block <= _LARGEST_PRODUCT and draft.alphabet**block <= MAX_TABLE:
            shares[block] = _product_yield(draft, weights, block) / whole
    if max(shares.values()) < _GOOD_ENOUGH and draft.alphabet <= MAX_ALPHABET:
        shares |= {b: _long_yield(weights, b) / whole for b in _LONG_BLOCKS if b <= longest}
    return _shortest_of_the_best(shares)


def long_block_rate(weights: Sequence[int], block: int) -> float:
    """Return about how many key bits each sample of a long block gives."""
    return entropy(weights) - histogram_loss(weights, block)


def histogram_loss(weights: Sequence[int], block: int) -> float:
    """Return about how many bits a sample the histogram and the level of a block disclose."""
    total = sum(weights)
    spreads = (log2(1 + 2 * pi * e * block * (weight / total)) for weight in weights)
    histogram = (sum(spreads) - log2(2 * pi * e * block)) / 2  # Each count is about normal.
    return (histogram + 2) / block


def _shortest_of_the_best(shares: Mapping[int, float]) -> int:
    best = max(shares.values())
    return min(block for block, share in shares.items() if share >= best - _TOLERANCE)


def _long_yield(weights: Sequence[int], block: int) -> float:
    """Return the net key bits with a long block. On average, half a block is left over."""
    return (_COMPARED_SAMPLES - block / 2) * long_block_rate(weights, block) - COMMIT_BITS


def _product_yield(draft: Draft, weights: Sequence[int], block: int) -> float:
    """Return the net key bits with the product table over this block.

    Only a lower bound on the length is released, so a wide spread of lengths costs key.
    """
    product = product_weights(np.array(weights, object), block).tolist()
    split = best_split(product)
    mean = variance = 0.0
    left, number = 1.0, 0
    while left > _UNSPLIT and (level := split.level(number := number + 1)):
        share = float(level.share)
        mean += share * float(level.moment())
        variance += share * float(level.variance_proxy())
        left -= share
    rounds = _COMPARED_SAMPLES / block
    return rounds * mean - sqrt(2 * rounds * variance * draft.share_bits * log(2)) - COMMIT_BITS
