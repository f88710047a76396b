"""Whether one recording shows another's samples some rows early or late."""

from collections import Counter
from math import sqrt

import numpy as np

from dyadkey.assess.recordings import labels
from dyadkey.protocol.entropy.lags import centred, whitened
from dyadkey.protocol.types import Array

_ROWS = 2**18
_STANDS_OUT = 7  # standard deviations
_PIECE, _REACH = 2**10, 2**12


def shifts(x: Array, other: Array, most: int = 8) -> list[int]:
    """How many rows later `other` shows what `x` shows, the strongest first."""
    a, b = _fresh(x), _fresh(other)
    size = 2 << len(a).bit_length()
    sums = _cross_sums(a, b, size)
    peaks = np.argsort(-sums)[:most]
    peaks = peaks[sums[peaks] > _STANDS_OUT * a.std() * b.std() * sqrt(len(a))]
    return [peak if peak < size // 2 else peak - size for peak in peaks.tolist()]


def slips(x: Array, other: Array) -> bool:
    """Whether the shift changes along the way, as with two clocks or lost rows."""
    a, b, found = _fresh(x), np.pad(_fresh(other), _REACH), Counter[int]()
    for start in range(0, len(a) - _PIECE + 1, _PIECE):
        piece, around = a[start : start + _PIECE], b[start : start + _PIECE + 2 * _REACH]
        sums = _cross_sums(piece, around, 4 * _REACH)[: 2 * _REACH + 1]
        if sums.max() > _STANDS_OUT * sqrt(float(np.mean(sums**2))):
            found[int(sums.argmax())] += 1
    return found.total() > 2 and max(found.values()) < 0.8 * found.total()


def _fresh(values: Array) -> Array:
    """Without what earlier samples foretell, which would match at many shifts."""
    return whitened(centred(labels(values[:_ROWS], 256)))


def _cross_sums(a: Array, b: Array, size: int) -> Array:
    sums: Array = np.abs(np.fft.irfft(np.fft.rfft(a, size).conj() * np.fft.rfft(b, size)))
    return sums
