"""Guesses at the distance at which samples echo earlier ones. A guess only picks a code to try."""

import numpy as np

from protocol.health.nearest import PROBE, Haystack
from protocol.types import Samples

NEAR_SPAN = 2**12
FAR_SPAN = 2**21
LAG_BITS = 24  # what it costs to name a lag
PROMISING = 4.5  # standard deviations


def near_lags(window: Samples) -> list[int]:
    """The strongest autocorrelation in the middle of the window, if it stands out."""
    start = max(0, len(window) - NEAR_SPAN) // 2
    signal = window[start : start + NEAR_SPAN].astype(np.float32)
    signal -= signal.mean()
    spectrum = np.fft.rfft(signal, 2 << (len(signal) - 1).bit_length())
    sums = np.fft.irfft(spectrum * spectrum.conj())[: len(signal)]
    scores = np.abs(sums[1:]) / np.sqrt(np.arange(len(signal) - 1, 0, -1, dtype=np.float32))
    best = int(scores.argmax())
    return [best + 1] if scores[best] > PROMISING * sums[0] / len(signal) else []


def far_lags(stretch: Samples) -> list[int]:
    """How far back the end of the stretch has a noisy copy, if it seems to have one."""
    if len(stretch) < 2 * PROBE:
        return []
    span = stretch[-FAR_SPAN:]
    bits = span > int(span[-PROBE:].mean())
    place, distance = Haystack(bits[:-PROBE]).nearest(bits[-PROBE:])
    ones = bits[-PROBE:].mean()
    by_chance = 2 * ones * (1 - ones) * PROBE
    return [len(span) - PROBE - place] if distance < 0.6 * by_chance else []
