"""Entropies of a plan's table, in floats: for forecasts and displays, never for a key."""

from collections import Counter
from collections.abc import Iterable
from math import log2
from operator import itemgetter

from protocol.plan import Draft


def entropy(weights: Iterable[int]) -> float:
    positive = [weight for weight in weights if weight]
    total = sum(positive)
    return sum(weight / total * (log2(total) - log2(weight)) for weight in positive)


def marginal_entropy(plan: Draft) -> float:
    """H(X), or its largest possible value for a plan without a table."""
    if plan.joint:
        return _entropy_of(plan, 0)
    return entropy(plan.weights) if plan.weights else log2(plan.alphabet)


def equivocation(plan: Draft) -> float:
    """H(X|Y). It is 0 for a plan without a joint table."""
    return max(0.0, _entropy_of(plan, 0, 1) - _entropy_of(plan, 1))


def _entropy_of(plan: Draft, *columns: int) -> float:
    weights: Counter[object] = Counter()
    symbol = itemgetter(*columns)
    for row in plan.joint:
        weights[symbol(row)] += row[2]
    return entropy(weights.values())
