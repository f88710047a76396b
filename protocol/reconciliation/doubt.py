"""What the log-likelihood ratios of a plane say about the code that it needs."""

from typing import NamedTuple

import numpy as np

from protocol.reconciliation.sweep import NAT
from protocol.types import Array

_SCALES = np.append(0.9 ** np.arange(24), 0)
_CHANCE = 6.0  # nats by which luck may favour a scale


class Doubt(NamedTuple):
    entropy: float  # of one bit
    variance: float  # of the information in one bit
    softness: float  # 0 if all bits are equally sure, 1 if each is either known or unknown


def doubt_of(sizes: Array, scale: float = 1.0) -> Doubt:
    """From how many bits have each size of ratio."""
    seen = np.flatnonzero(sizes)
    shares = sizes[seen] / sizes.sum()
    entropies, guesses, variances = _by_size(seen * (scale / NAT))
    entropy = float(shares @ entropies)
    variance = float(shares @ (variances + (entropies - entropy) ** 2))
    # Among planes of one entropy, 4p(1 − p) has its least mean and its greatest at those two ends.
    hard = float(np.interp(entropy, *_EQUALLY_SURE))
    softness = (float(shares @ guesses) - hard) / max(entropy - hard, 1e-9)
    return Doubt(entropy, variance, min(max(softness, 0.0), 1.0))


def fitting_scale(ratios: Array, bits: Array) -> float:
    """The factor, at most 1, by which the ratios would have predicted these bits best."""
    favour = np.where(bits, -ratios, ratios)
    lowest = int(favour.min())
    counts = np.bincount(favour - lowest)
    nats = (np.arange(len(counts)) + lowest) / NAT
    costs = np.logaddexp(0, -np.outer(_SCALES, nats)) @ counts
    return float(_SCALES[costs.argmin()]) if costs.min() < costs[0] - _CHANCE else 1.0


def _by_size(nats: Array) -> tuple[Array, Array, Array]:
    """The entropy, 4p(1 − p) and the variance of the information, for each size of ratio."""
    wrong = 1 / (1 + np.exp(nats))
    entropies = (np.log1p(np.exp(-nats)) + nats * wrong) / np.log(2)
    spread = wrong * (1 - wrong)
    return entropies, 4 * spread, spread * (nats / np.log(2)) ** 2


_EQUALLY_SURE = _by_size(np.linspace(16, 0, 400))[:2]
