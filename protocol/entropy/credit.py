"""The credit under `bounded`: what the samples cost under the best predictor, less a margin.

Only Alice computes it, and she sends the result. So floats are safe here.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from math import floor, log2, sqrt

import numpy as np

from dyadkey.protocol.entropy.lags import echoes
from dyadkey.protocol.entropy.linear import Window
from dyadkey.protocol.entropy.network import network_costs
from dyadkey.protocol.entropy.predictors import costs, predictors_of
from dyadkey.protocol.plan import MAX_LAG, Draft, Predictors
from dyadkey.protocol.stretch import Stretch
from dyadkey.protocol.types import Array, Mask, Samples

WINDOW = 2**18  # samples that one fit covers
_PIECE = 2**10  # samples for which one predictor is chosen
_ECHOES = 6
# A block is low-entropy below this part of what the best cost, or below this many bits a sample.
_LOW_PART, _LOW_RATE = 0.25, 0.01
_STALL = 12  # bits of surprise, beyond those of the longest run that chance would bring


def stretch_costs(stretch: Stretch, plan: Draft) -> Array:
    """The cost in bits of each sample that is to be discussed."""
    each = sample_costs(stretch.history, stretch.rows, plan.alphabet, plan.predictors)
    for symbols in stretch.worthless:
        each[symbols] = 0
    return each[stretch.used]


def sample_costs(history: Samples, samples: Samples, alphabet: int, terms: Predictors) -> Array:
    """Each sample's cost in bits, given all before it."""
    series = np.concatenate([history, samples])
    result = np.empty(len(samples), np.float32)
    for place, lags in _windows(series, len(history), terms):
        size, known = place.stop - place.start, series[: place.stop]
        # A short window is also fitted together with its past, which allows richer predictors.
        sizes = {size, size if 2 * size > WINDOW else min(WINDOW, len(known))}
        windows = (Window(known, fitted, alphabet, lags) for fitted in sizes)
        best = least_costs(chain.from_iterable(map(costs_under_each, windows)), size)
        result[place.start - len(history) : place.stop - len(history)] = _without_stalls(
            known[-size:], best
        )
    return result


def credit(cost: float, terms: Predictors, share_bits: int) -> int:
    """A predictor that saves d bits on average saves over d + 2√(k·d) + k about once in 2^k."""
    saved = terms.margin * cost
    return max(0, floor(cost - saved - 2 * sqrt(share_bits * saved) - share_bits))


def high_entropy_blocks(each: Array, block: int) -> Mask:
    """Which blocks are worth discussing, from their samples' costs."""
    rates = each.reshape(-1, block).mean(axis=1)
    high_entropy: Mask = rates > max(_LOW_RATE, _LOW_PART * np.quantile(rates, 0.9))
    return high_entropy


def costs_under_each(window: Window) -> Iterator[Array]:
    yield from (costs(predictor, window.alphabet) for predictor in predictors_of(window))
    yield from network_costs(window)


def least_costs(contenders: Iterable[Array], size: int) -> Array:
    """For each piece of the last `size` samples, their costs under its best predictor."""
    starts = np.arange(0, size, _PIECE)
    best, least = np.zeros(size, np.float32), np.full(len(starts), np.inf)
    for contender in contenders:
        each = contender[-size:]
        sums = np.add.reduceat(each, starts)
        np.copyto(best, each, where=np.repeat(sums < least, _PIECE)[:size])
        least = np.minimum(least, sums)
    return best


def _windows(series: Samples, first: int, terms: Predictors) -> Iterator[tuple[slice, list[int]]]:
    """Places in the series, each with the plan's lags and those that its surroundings show."""
    for start, stop in _evenly(first, len(series), MAX_LAG):
        found = echoes(series[max(0, stop - 2 * MAX_LAG) : stop], _ECHOES)
        lags = list(dict.fromkeys([*found[:1], *terms.lags, *found[1:]]))
        yield from ((slice(*place), lags) for place in _evenly(start, stop, WINDOW))


def _evenly(start: int, stop: int, most: int) -> Iterator[tuple[int, int]]:
    count = -(-(stop - start) // most)
    return pairwise(start + (stop - start) * i // max(1, count) for i in range(count + 1))


def _without_stalls(samples: Samples, each: Array) -> Array:
    """A run of one value that is too surprising to be chance is a stall, and costs nothing."""
    starts = np.flatnonzero(np.append(True, samples[1:] != samples[:-1]))
    lengths = np.diff(starts, append=len(samples))
    rarity = np.log2(len(samples) / np.bincount(samples).clip(1))[samples[starts]]
    stalled = (lengths - 1) * rarity > log2(len(samples)) + _STALL
    each[np.repeat(stalled, lengths)] = 0
    return each
