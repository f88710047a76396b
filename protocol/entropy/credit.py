"""The credit under `bounded`: what the samples cost under the best predictor, less a margin.

Only Alice computes it, and she sends the result. So floats are safe here.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, cycle, islice, pairwise, repeat
from math import floor, log2, sqrt

import numpy as np

from dyadkey.protocol.entropy.contexts import missed_share
from dyadkey.protocol.entropy.copies import Copy, discount_copies, find_copies, mirrored
from dyadkey.protocol.entropy.lags import echoes
from dyadkey.protocol.entropy.linear import features_of, linear_prediction, local_prediction
from dyadkey.protocol.entropy.network import FULL_STEPS, offer_network
from dyadkey.protocol.entropy.parities import offer_parities
from dyadkey.protocol.entropy.predictors import by_context, by_guess, costs
from dyadkey.protocol.entropy.public import with_public
from dyadkey.protocol.entropy.rows import offer_rows
from dyadkey.protocol.entropy.window import LeastCosts, Window
from dyadkey.protocol.plan import Draft, Predictors
from dyadkey.protocol.stretch import Stretch
from dyadkey.protocol.types import Array, Mask, Samples

WINDOW = 2**18  # samples that one fit covers
_ECHOES = 4
_CLEARLY = 0.75  # of the best cost so far
_HELPS = 0.99  # likewise
_QUICK_STEPS = 240  # of the network's training
# A block is low-entropy below this part of what the best cost, or below this many bits a sample.
_LOW_PART, _LOW_RATE = 0.25, 0.01
_STALL = 12  # bits of surprise, beyond those of the longest run that chance would bring


def stretch_costs(stretch: Stretch, plan: Draft) -> Array:
    """The cost in bits of each sample that is to be discussed, given all before it and all that
    is public."""
    if plan.public:
        plan.check_public(0 if stretch.public is None else stretch.public[:1].size)
    series, first = np.concatenate([stretch.history, stretch.rows]), len(stretch.history)
    each = np.empty(len(stretch.rows), np.float32)
    copies = find_copies(series, len(each), plan.alphabet) if len(each) else []
    # A long stretch shows that time is short. The network then gets a quick try on every second
    # window, and its full time wherever it has won.
    spans, learnt = _evenly(0, len(each), WINDOW), False
    efforts = repeat(FULL_STEPS) if len(each) <= 1.5 * WINDOW else cycle((_QUICK_STEPS, 0))
    for (start, stop), steps in zip(spans, efforts, strict=False):
        window, mirrors = window_on(series[: first + stop], stop - start, plan, stretch.width)
        window = with_public(window, stretch, start)
        passages = [copies, *([one] for one in mirrors)]
        each[start:stop], learnt = window_costs(window, passages, FULL_STEPS if learnt else steps)
    for symbols in stretch.worthless:
        each[symbols] = 0
    each = each[stretch.used]
    if plan.predictors.ceiling is not None and each.any():
        each *= min(1, plan.predictors.ceiling / each[each > 0].mean())
    return each


def credit(cost: float, terms: Predictors, share_bits: int) -> int:
    """A predictor that saves d bits on average saves over d + 2√(k·d) + k about once in 2^k."""
    saved = terms.margin * cost
    return max(0, floor(cost - saved - 2 * sqrt(share_bits * saved) - share_bits))


def high_entropy_blocks(each: Array, block: int) -> Mask:
    """Which blocks are worth discussing, from their samples' costs."""
    rates = each.reshape(-1, block).mean(axis=1)
    high_entropy: Mask = rates > max(_LOW_RATE, _LOW_PART * np.quantile(rates, 0.9))
    return high_entropy


def window_on(series: Samples, size: int, plan: Draft, width: int) -> tuple[Window, list[Copy]]:
    """With the plan's lags and those that the samples show. Also their mirror images."""
    found = echoes(series, min(len(series), WINDOW), _ECHOES)
    lags = list(dict.fromkeys([*found.lags[:1], *plan.predictors.lags, *found.lags[1:]]))
    if plan.transform and plan.transform.alice:
        width = len(plan.transform.alice.weights)
    edges = plan.quantiser.alice if plan.quantiser else ()
    return Window(series, size, plan.alphabet, lags, edges, width), [*map(mirrored, found.mirrors)]


def window_costs(
    window: Window, copies: Sequence[Sequence[Copy]], steps: int
) -> tuple[Array, bool]:
    """Each sample's cost in bits, and whether the network helped. `copies` are lists of passages
    that do not overlap."""
    size = window.size
    if 2 * size > WINDOW or len(window.series) == size:
        return _fitted_costs(window, copies, steps)
    # A short window is also fitted together with its past, which allows richer predictors.
    longer = replace(window, size=min(WINDOW, len(window.series)), features=(), labels=())
    least = LeastCosts(size)
    for fitted in (longer, window):
        least.offer(_fitted_costs(fitted, copies, steps)[0])
    return least.each, False


def offer_counts(least: LeastCosts, window: Window, features: Sequence[Array]) -> Array:
    """Contexts and weighted sums, each also with the public labels. Returns the best guesses."""
    guess = linear_prediction(window.values, features)
    guesses, contexts = list(by_guess(window, guess)), by_context(window)
    for predictor in chain(guesses, by_guess(window, local_prediction(window))):
        least.offer(costs(predictor, window.alphabet))
    simplest = list(islice(contexts, 3))
    informed = (
        each
        for labels in window.labels
        for predictor in simplest + guesses
        for each in predictor.given(labels, window.alphabet)
    )
    for predictor in chain(simplest, contexts, informed):
        each = costs(predictor, window.alphabet)
        # Where contexts clearly win, the source has rules, and Eve need not learn them as we do.
        if each.sum() < _CLEARLY * least.total:
            each = costs(predictor, window.alphabet, hindsight=True)
        least.offer(each)
    return guess


def _fitted_costs(
    window: Window, copies: Sequence[Sequence[Copy]], steps: int
) -> tuple[Array, bool]:
    least, features = LeastCosts(window.size), features_of(window)
    guess = offer_counts(least, window, features)
    offer_rows(least, window)
    generated = offer_parities(least, window)
    before = least.total
    # On bits it adds little to the search for parities, so it runs only with time to spare.
    if steps == FULL_STEPS or (steps and window.alphabet > 2):
        offer_network(least, window, [guess, *features], steps)
    learnt = least.total < _HELPS * before
    each = _without_stalls(window.samples, least.each)
    each[generated] = 0
    for passages in copies:
        discount_copies(each, window, passages)
    each *= 1 - missed_share(window, each)
    return each, learnt


def _evenly(start: int, stop: int, most: int) -> Iterator[tuple[int, int]]:
    count = -(-(stop - start) // most)
    return pairwise(start + (stop - start) * i // max(1, count) for i in range(count + 1))


def _without_stalls(samples: Samples, each: Array) -> Array:
    """A run of one value that is too surprising to be chance is a stall, and costs nothing."""
    rarity = np.log2(len(samples) / np.bincount(samples).clip(1))
    starts = np.flatnonzero(np.append(True, samples[1:] != samples[:-1]))
    lengths = np.diff(starts, append=len(samples))
    stalled = (lengths - 1) * rarity[samples[starts]] > log2(len(samples)) + _STALL
    if stalled.any():
        each[np.repeat(stalled, lengths)] = 0
    return each
