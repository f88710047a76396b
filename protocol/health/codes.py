"""Code lengths in bits, from counts. All the tests of fit rest on one fact about them:

    if y is drawn from p, and q is any code fixed beforehand, P[q(y) ≥ 2^k · p(y)] ≤ 2^-k.

`fitted_cost` is at most -log2 p(y) for every p of its kind, so it stands in for an unknown one.
"""

from math import lgamma, log

import numpy as np

from protocol.kernel import kernel
from protocol.types import Array


def fitted_cost(counts: Array) -> float:
    """The cost under the frequencies themselves. The last axis is the symbol, the rest context."""
    totals = np.maximum(counts.sum(axis=-1, keepdims=True), 1)
    return float(-(counts * np.log2(np.maximum(counts, 1) / totals)).sum())


def adaptive_cost(counts: Array) -> float:
    """The cost under a code that learns each context's frequencies (Krichevsky-Trofimov)."""
    return _adaptive_cost(np.ascontiguousarray(counts, np.int64).reshape(-1, counts.shape[-1]))


@kernel
def _adaptive_cost(counts: Array) -> float:
    # q(row) = Γ(m/2) / Γ(n + m/2) · Π Γ(count + 1/2) / Γ(1/2), for n draws of m symbols
    contexts, symbols = counts.shape
    nats = 0.0
    for context in range(contexts):
        total = 0
        for symbol in range(symbols):
            count = counts[context, symbol]
            if count:
                total += count
                nats -= lgamma(count + 0.5) - lgamma(0.5)
        nats += lgamma(total + symbols / 2) - lgamma(symbols / 2)
    return nats / log(2.0)
