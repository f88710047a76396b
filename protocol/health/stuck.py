"""The test for a run of one value that is too long for its frequency."""

from math import log2

import numpy as np

from protocol.health.codes import adaptive_cost, fitted_cost
from protocol.types import Samples

SUSPECTS = 4  # values whose longest run is examined


def is_constant(window: Samples) -> bool:
    return bool(window.min() == window.max())


def has_stuck_run(window: Samples, alphabet: int, threshold: float) -> bool:
    """Whether a code that names a value, a start and a length saves `threshold` bits."""
    naming = log2(alphabet) + 2 * log2(len(window))
    for value, length in _longest_runs(window):
        count = int(np.count_nonzero(window == value))
        whole = np.array([count, len(window) - count])
        rest = np.array([count - length, len(window) - count])
        if fitted_cost(whole) - adaptive_cost(rest) - naming >= threshold:
            return True
    return False


def _longest_runs(window: Samples) -> list[tuple[int, int]]:
    """Values and the lengths of their longest runs, counted in whole groups of eight."""
    still = np.zeros(len(window) // 8 + 3, np.bool_)
    groups = np.packbits(window[1:] == window[:-1])
    still[1 : len(groups) + 1] = groups == 255
    edges = 8 * np.flatnonzero(still[1:] != still[:-1])
    values, lengths = window[edges[::2]], edges[1::2] - edges[::2] + 1
    runs: list[tuple[int, int]] = []
    while len(runs) < SUSPECTS and len(lengths) and lengths[longest := lengths.argmax()] > 9:
        runs.append((int(values[longest]), int(lengths[longest])))
        lengths[values == values[longest]] = 0
    return runs
