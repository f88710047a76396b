"""These tail bounds hold at every sample size, so the false-alarm rate is a guarantee."""

from math import exp, lgamma, log

import numpy as np

from dyadkey.protocol.types import Array

FALSE_ALARM = 1e-9  # Each check fails by chance with at most this probability.
_PRIOR_WEIGHTS = (0.5, 8.0, 128.0, 2048.0, 32768.0)


def count_p_value(observed: float, expected: float, trials: float) -> float:
    """Return a two-sided p-value for a count of independent events, whose chances may differ.

    It is the bound of Chernoff and Hoeffding: 2·exp(-n · KL(observed/n || expected/n)) in n trials.
    """
    surprise = 0.0
    for seen, due in ((observed, expected), (trials - observed, trials - expected)):
        if seen > 0:
            if due <= 0:
                return 0.0
            surprise += seen * log(seen / due)
    return min(1.0, 2 * exp(-max(surprise, 0.0)))


def fair_bits_p_value(counts: Array) -> float:
    """Return a p-value for the claim that bits are fair in every context.

    `counts[c, b]` is how often bit b came in context c, which was known before the bit. A bettor
    who learns each context's bias as she goes multiplies her stake by the product over the contexts
    of 2^(n0+n1) · B(n0+a, n1+a) / B(a, a). On fair bits she reaches 1/p with probability at most p.
    She spreads her stake evenly over several prior weights a.
    """
    rows = counts[counts.any(axis=1)].tolist()
    gains = [
        sum((n0 + n1) * log(2) + _log_beta(n0 + a, n1 + a) - _log_beta(a, a) for n0, n1 in rows)
        for a in _PRIOR_WEIGHTS
    ]
    return exp(-max(0.0, float(np.logaddexp.reduce(gains)) - log(len(gains))))


def _log_beta(a: float, b: float) -> float:
    return lgamma(a) + lgamma(b) - lgamma(a + b)


def chance(p_value: float) -> str:
    """Put a p-value into words for the report."""
    if p_value > 0.05:
        return "ordinary"
    return "p < 1e-300" if p_value < 1e-300 else f"p ≤ {p_value:.2g}"
