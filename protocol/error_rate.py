"""The error rate of a stretch, and the limit up to which a plan's `[eve]` is taken to hold.

A sample is an *error* if Bob's own symbol does not give Alice's. Where he corrects errors, his
symbol stands for the one of hers that the plan's `joint` makes likeliest, so that his alphabet may
be finer. A fine quantiser seldom gives that very symbol, so there a near miss is no error.

Both sides must reach the same verdict, so it rests on whole numbers alone.
"""

from collections import Counter
from fractions import Fraction
from math import ceil, isqrt
from typing import NamedTuple

import numpy as np

from dyadkey.protocol.plan import Draft
from dyadkey.protocol.types import Samples

_FEWEST_CALIBRATED = 2048  # Smaller weights are proportions, and not counts of samples.
_MOST_MODELLED = 4096  # A fine quantiser's `joint` may be drawn from a model of so few samples.
_OVERFIT = Fraction(11, 10)  # A quantiser or a large table suits its own calibration best.
_CHANCE_NATS = 14  # A source right at the limit seems beyond it once in a million stretches.
_SCALE_BITS = 24


class ErrorRate(NamedTuple):
    """This is the share of a stretch's samples that were errors, and how that was judged."""

    rate: float
    limit: float | None
    too_high: bool


def likeliest_symbols(plan: Draft) -> Samples:
    """Return, for each of Bob's symbols, the one of Alice's that it stands for."""
    symbols = np.arange(plan.alphabet_of("bob")).clip(max=plan.alphabet - 1)
    if plan.corrects:
        weights: Counter[tuple[int, int]] = Counter()
        for x, y, weight in plan.joint:
            weights[x, y] += weight
        for x, y in sorted(+weights, key=lambda pair: (weights[pair], pair)):
            symbols[y] = x
    return symbols.astype(np.min_scalar_type(plan.alphabet - 1))


def error_tolerance(plan: Draft) -> int:
    """Return by how many levels Bob may miss Alice's symbol without an error.

    For quantised samples that are reconciled, it is the most that leaves a tenth of `joint` errors.
    """
    if not (plan.quantiser and plan.reconciles):
        return 0
    tolerance, misses = 0, _misses(plan)
    while 10 * _weight_beyond(misses, tolerance + 1) >= misses.total():
        tolerance += 1
    return tolerance


def _misses(plan: Draft) -> Counter[int]:
    """Return the weight in `joint` of each distance between Alice's symbol and the likeliest."""
    likeliest, misses = likeliest_symbols(plan).tolist(), Counter[int]()
    for x, y, weight in plan.joint:
        misses[abs(x - likeliest[y])] += weight
    return misses


def _weight_beyond(misses: Counter[int], tolerance: int) -> int:
    return sum(weight for distance, weight in misses.items() if distance > tolerance)


def error_limit(plan: Draft) -> float | None:
    """Return the highest error rate that the plan accepts, or None if it has no limit.

    Unless the plan states it, it is the rate in `joint` plus four standard errors of calibration.
    """
    if plan.max_error_rate is not None or not (plan.eve and plan.joint):
        return plan.max_error_rate
    misses = _misses(plan)
    total, wrong = misses.total(), _weight_beyond(misses, error_tolerance(plan))
    samples = max(total, _FEWEST_CALIBRATED)
    if plan.quantiser and plan.alphabet > 2:
        samples = min(samples, _MOST_MODELLED)
    errors = -(-wrong * samples // total)
    # This solves (most - errors)² = 4² · most, which also holds where few errors were seen.
    limit = Fraction(errors + 8 + isqrt(16 * errors + 64) + 1, samples)
    if plan.quantiser or plan.alphabet > 2:
        limit *= _OVERFIT
    return min(1.0, ceil(limit * 10**6) / 10**6)


def judge_errors(errors: int, trials: int, block: int, limit: float | None) -> ErrorRate:
    """Return the error rate, given how many of so many blocks of samples held an error."""
    rate = 1 - (1 - errors / trials) ** (1 / block)
    return ErrorRate(rate, limit, limit is not None and errors > most_errors(trials, block, limit))


def most_errors(trials: int, block: int, limit: float) -> int:
    """Return how many of the blocks may hold an error by chance, if the rate is at the limit.

    By Bernstein's inequality that is n·q + √(2·k·n·q·(1 − q)) + (2/3)·k, for a risk of e^-k.
    """
    scale = 1 << _SCALE_BITS
    right = (scale - ceil(Fraction(limit) * scale)) ** block >> _SCALE_BITS * (block - 1)
    q = 1 - Fraction(right, scale)
    spread = isqrt(ceil(2 * _CHANCE_NATS * trials * q * (1 - q)))
    return int(trials * q + spread + Fraction(2 * _CHANCE_NATS, 3))
