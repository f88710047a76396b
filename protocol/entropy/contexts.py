"""Deep contexts, which are too many for a table, and too rarely seen to be learnt.

Sorting puts each sample beside the one whose past is most like its own. If the other predictors
are right, the mean over such pairs of [they are equal] / P(the sample) is at most 1. If they miss
something, it is 1 + χ², whose logarithm is at least the bits that they miss. That holds however
few of the contexts recur, so it also speaks for those that were seen only once: the cost of
learning a source's rules is no secret from an Eve who knows them.
"""

import numpy as np

from dyadkey.protocol.entropy.window import Window
from dyadkey.protocol.types import Array, Samples

_PLACE_BITS = 20
_CONTEXT_BITS = 64 - _PLACE_BITS
_SIGNIFICANT = 4.0  # A saving must exceed chance by so many standard deviations.
# It must also exceed this share of the cost. The estimate is about twice a small saving.
_LEAST_SAVING = 0.04
# If the predictors miss over this share of the cost, only the collision entropy counts.
_LARGE_SAVING = 0.2
# A depth whose pairs are a smaller share of the samples speaks only for those pairs.
_TYPICAL = 0.002
_LOW_COST = 0.75  # So does a depth whose pairs cost less than this share of the mean.
_HITS_PER_PART = 128
_LEAST_PART = 2**12  # A part with a figure of its own has about so many samples, or more.


def neighbours(samples: Samples, alphabet: int) -> tuple[Array, Array, int]:
    """Sort the samples by their pasts.

    Return their places in that order, the number of symbols that each past shares with the next,
    and the most that this number can be.
    """
    bits = (alphabet - 1).bit_length()
    deepest, keys = _CONTEXT_BITS // bits, np.zeros(len(samples), np.uint64)
    keys[1:] = samples[:-1].astype(np.uint64) << np.uint64(64 - bits)
    for doubling in range((deepest - 1).bit_length()):
        keys[1 << doubling :] |= keys[: -(1 << doubling)] >> np.uint64(bits << doubling)
    keys &= np.uint64(2**64 - 2**_PLACE_BITS)
    keys |= np.arange(len(samples), dtype=np.uint64)
    keys.sort()
    unlike = ((keys[1:] ^ keys[:-1]) >> np.uint64(_PLACE_BITS)).view(np.int64)
    depths = ((_CONTEXT_BITS - np.frexp(unlike)[1]) // bits).astype(np.intp)
    return (keys & np.uint64(2**_PLACE_BITS - 1)).view(np.int64), depths, deepest


def missed_share(window: Window, each: Array) -> Array:
    """Return the share of each sample's cost that deep contexts would save. Mostly it is 0."""
    order, depths, deepest = neighbours(window.samples, window.alphabet)
    symbols, known = window.samples[order], each[order]
    hits = symbols[1:] == symbols[:-1]
    cost = np.where(order[1:] > order[:-1], known[1:], known[:-1])  # The later one counts.
    ratios = hits * np.exp2(np.minimum(cost, np.log2(8 * window.alphabet), dtype=np.float32))
    terms = np.array([hits, (known[1:] + known[:-1]) / 2, ratios, ratios**2], np.float64)

    by_depth = _shares(depths, deepest + 1, terms)
    by_depth[0] = 0  # Those pasts have nothing in common.
    shares = np.zeros(window.size, np.float32)
    if not by_depth.any():
        return shares
    shares[order[1:]] = by_depth[depths]
    # The deepest pairs are copies, and the cheapest are idle. Neither speaks for other samples.
    pairs, cost = (np.bincount(depths, each, deepest + 1) for each in (None, terms[1]))
    typical = (by_depth > 0) & (pairs > _TYPICAL * window.size)
    typical &= cost > _LOW_COST * pairs * terms[1].mean()
    typical[deepest] = False
    if typical.any():
        # A source may follow such rules only for a while, so each part has its own figure.
        chosen = typical[depths]
        parts = int(
            np.clip(hits[chosen].sum() // _HITS_PER_PART, 1, window.size // _LEAST_PART + 1)
        )
        places = np.concatenate([order[1:][chosen], order[:-1][chosen]])
        by_part = _shares(places * parts // window.size, parts, np.tile(terms[:, chosen], 2))
        np.maximum(shares, by_part[np.arange(window.size) * parts // window.size], out=shares)
    return shares


def _shares(groups: Array, count: int, terms: Array) -> Array:
    """Return the share of the cost that each group of pairs shows to be predictable."""
    pairs = np.bincount(groups, minlength=count).clip(1)
    hits, cost, ratio, square = (np.bincount(groups, term, count) / pairs for term in terms)
    error = np.sqrt(square / pairs)
    clear = ratio - _SIGNIFICANT * error > np.exp2(_LEAST_SAVING * cost)
    # The collision entropy is a lower bound too. Where the other predictors miss much, they have
    # also half learnt the pairs by heart, and it is the only one to trust.
    missed, collision = np.log2(ratio.clip(1)), -np.log2(hits.clip(1e-9))
    left = np.where(missed > _LARGE_SAVING * cost, collision, np.maximum(cost - missed, collision))
    return np.where(clear, 1 - left / cost.clip(1e-9), 0).clip(0, 1).astype(np.float32)
