"""These functions turn counts into code lengths in bits. All the tests of fit rest on one fact:

    if y is drawn from p, and q is any code fixed beforehand, P[q(y) ≥ 2^k · p(y)] ≤ 2^-k.

`fitted_cost` is at most -log2 p(y) for every p of its kind, so it stands in for an unknown one.
"""

from math import inf, lgamma, log, log2

import numpy as np

from dyadkey.protocol.kernel import kernel
from dyadkey.protocol.types import Array

_LOG_GAMMA = np.array([inf, *(lgamma(halves / 2) for halves in range(1, 2048))])


def histogram(symbols: Array, size: int) -> Array:
    if size > 16:
        return np.bincount(symbols, minlength=size)
    return np.array([np.count_nonzero(symbols == symbol) for symbol in range(size)])


def fitted_cost(counts: Array) -> float:
    """Return the cost in bits under the counts' own frequencies.

    The last axis is the symbol, and the others are the context.
    """
    rows = counts.reshape(-1, counts.shape[-1]).tolist()
    bits: float = sum(
        count * log2(total / count)
        for row, total in zip(rows, map(sum, rows), strict=True)
        for count in row
        if count
    )
    return bits


def adaptive_cost(counts: Array) -> float:
    """Return the cost under a code that learns each context's frequencies (Krichevsky-Trofimov)."""
    return float(adaptive_costs(counts.reshape(1, -1, counts.shape[-1]))[0])


def adaptive_costs(counts: Array) -> Array:
    """Return `adaptive_cost` of many windows. The axes are the window, context and symbol."""
    costs = np.empty(len(counts))
    _adaptive_costs(np.ascontiguousarray(counts, np.int64), _LOG_GAMMA, costs)
    return costs


@kernel
def _adaptive_costs(counts: Array, known: Array, costs: Array) -> None:
    # q(row) = Γ(m/2) / Γ(n + m/2) · Π Γ(count + 1/2) / Γ(1/2), for n draws of m symbols
    def log_gamma(halves: int) -> float:
        value: float = known[halves] if halves < len(known) else lgamma(halves / 2)
        return value

    windows, contexts, symbols = counts.shape
    log_root_pi, log_prior = log_gamma(1), log_gamma(symbols)
    for window in range(windows):
        nats = 0.0
        for context in range(contexts):
            total = 0
            for symbol in range(symbols):
                total += counts[window, context, symbol]
                nats -= log_gamma(2 * counts[window, context, symbol] + 1) - log_root_pi
            nats += log_gamma(2 * total + symbols) - log_prior
        costs[window] = nats / log(2.0)
