"""Guesses at the distance at which samples echo earlier ones. A guess only picks a code to try."""

import numpy as np

from protocol.health.nearest import PROBE, Haystack
from protocol.types import Array, Samples

NEAR_SPAN = 2**12
FAR_SPAN = 2**20 + PROBE
LAG_BITS = 24  # what it costs to name a lag
PROMISING = 4.5  # standard deviations


def near_lags(excerpts: Array) -> list[list[int]]:
    """For each row of up to NEAR_SPAN samples, its strongest autocorrelation, if it stands out."""
    length = excerpts.shape[1]
    size = min(NEAR_SPAN, 2 << length.bit_length())
    signals = excerpts.astype(np.float32)
    signals -= signals.mean(axis=1, keepdims=True)
    spectra = np.fft.rfft(signals, size, norm="ortho")
    sums = np.abs(np.fft.irfft(spectra * spectra.conj(), norm="ortho")[:, : size // 2 + 1])
    lags = sums[:, 1:].argmax(axis=1) + 1
    promising = sums[:, 1:].max(axis=1) > PROMISING * sums[:, 0] / length**0.5
    # The correlation is circular, so it cannot tell a lag from its mirror image.
    return [
        [lag, size - lag] if ok else [] for lag, ok in zip(lags.tolist(), promising, strict=True)
    ]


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
