"""Whether one recording shows another's samples some rows early or late."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from dyadkey.assess.recordings import labels
from dyadkey.protocol.entropy.lags import SHORT, centred, whitened
from dyadkey.protocol.types import Array

_SEARCHED = 2**18  # samples, for a fixed shift
_STANDS_OUT = 7  # standard deviations
_PIECE, _REACH = 2**10, 2**12
_ALL_PIECES = 256  # where more than these show nothing, only every eighth is searched


class Slip(NamedTuple):
    """From Alice's sample `at` on, the other recording shows hers `after` samples later."""

    at: int
    before: int
    after: int


def shifts(x: Array, other: Array, most: int = 8) -> list[int]:
    """How many samples later `other` shows what `x` shows, the strongest first."""
    a, b = _innovations(x[:_SEARCHED]), _innovations(other[:_SEARCHED])
    size = 2 << max(len(a), len(b)).bit_length()
    sums = _cross_sums(a, b, size)
    peaks = np.argsort(-sums)[:most]
    peaks = peaks[sums[peaks] > _STANDS_OUT * a.std() * b.std() * sqrt(len(a))]
    return [peak if peak < size // 2 else peak - size for peak in peaks.tolist()]


def offset(x: Array, other: Array) -> int:
    """The shift at which the samples match, unless they match about as well as they stand."""
    shift = sum(shifts(x, other, most=1))
    a, b = _innovations(x[:_SEARCHED]), _innovations(other[:_SEARCHED])
    level, shifted = (_score(a, _window(b, each, len(a))) for each in (0, shift))
    return shift if shifted > max(_STANDS_OUT, 2 * level) else 0


def slips(x: Array, other: Array) -> list[Slip]:
    """Where the shift changes along the way, as with two clocks or lost rows."""
    a, b = _innovations(x), _innovations(other)
    found: list[Slip] = []
    shift, held = None, 0  # `held`: where the shift last showed
    for start in range(0, len(a) - _PIECE + 1, _PIECE):
        piece, known = a[start : start + _PIECE], shift or 0
        if start - held > _ALL_PIECES * _PIECE and start % (8 * _PIECE):
            continue
        if _score(piece, _window(b, start + known, _PIECE)) > 2 * _STANDS_OUT:
            shift, held = known, start
            continue
        around = _window(b, start + known - _REACH, _PIECE + 2 * _REACH)
        sums = _cross_sums(piece, around, 4 * _REACH)[: 2 * _REACH + 1]
        best = known + int(sums.argmax()) - _REACH
        if _score(piece, _window(b, start + best, _PIECE)) <= _STANDS_OUT:
            continue
        # A smooth signal matches at neighbouring shifts too, so the old one must clearly lose.
        if shift is not None and sums[_REACH] > sums.max() / 2:
            best = shift
        elif shift is not None:
            found.append(Slip(_turning_point(a, b, held, start + _PIECE, shift, best), shift, best))
        shift, held = best, start
    return found


def _turning_point(a: Array, b: Array, start: int, stop: int, before: int, after: int) -> int:
    early, late = (a[start:stop] * _window(b, start + s, stop - start) for s in (before, after))
    lead = np.cumsum(np.sign(early.sum()) * early - np.sign(late.sum()) * late)
    return start + int(lead.argmax()) + 1 + SHORT


def _score(a: Array, b: Array) -> float:
    """In standard deviations. A few large values that meet by chance do not reach a high one."""
    products = a * b
    return abs(float(products.sum())) / (sqrt(float(products @ products)) or 1)


def _window(signal: Array, start: int, length: int) -> Array:
    """Zeros lie beyond the signal's ends."""
    front = min(length, max(0, -start))
    part = signal[max(0, start) : max(0, start + length)]
    return np.pad(part, (front, length - front - len(part)))


def _innovations(values: Array) -> Array:
    """Without what earlier samples foretell, which would match at many shifts."""
    return whitened(centred(labels(values, 256)))


def _cross_sums(a: Array, b: Array, size: int) -> Array:
    sums: Array = np.abs(np.fft.irfft(np.fft.rfft(a, size).conj() * np.fft.rfft(b, size)))
    return sums
