"""Whether one recording shows another's samples some rows early or late."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from dyadkey.assess.recordings import cosine, labels
from dyadkey.protocol.correlation import cross_correlation
from dyadkey.protocol.entropy.lags import SHORT, centred, whitened
from dyadkey.protocol.types import Array

_SEARCHED = 2**18  # samples, for a fixed shift
_STANDS_OUT = 7  # standard deviations
_PIECE, _REACH = 2**10, 2**12
_SAMPLED = 8  # one piece in so many is searched whatever its neighbours show
_PATIENCE = 256  # pieces without a match, after which only those are searched


class Slip(NamedTuple):
    """From Alice's sample `at` on, the other recording shows hers `after` samples later."""

    at: int
    before: int
    after: int


def shifts(x: Array, other: Array, most: int = 8) -> list[int]:
    """How many samples later `other` shows what `x` shows, the strongest first."""
    a, b = _innovations(x[:_SEARCHED]), _innovations(other[:_SEARCHED])
    sums = np.abs(cross_correlation(a, b))
    peaks = np.argsort(-sums)[:most]
    peaks = peaks[sums[peaks] > _STANDS_OUT * a.std() * b.std() * sqrt(len(a))]
    return [peak if peak < len(b) else peak - len(sums) for peak in peaks.tolist()]


def offset(x: Array, other: Array) -> int:
    """The shift at which the samples match, unless they match about as well as they stand."""
    shift, both = sum(shifts(x, other, most=1)), _Comparison(x[:_SEARCHED], other[:_SEARCHED])
    whole = range(len(both))
    clear = shift and both.score(whole, shift) > _STANDS_OUT and both.beats(whole, shift, 0)
    return shift if clear else 0


def slips(x: Array, other: Array) -> list[Slip]:
    """Where the shift changes along the way, as with two clocks or lost rows."""
    both, found = _Comparison(x, other), list[Slip]()
    shift, held = 0, 0  # `held`: where the shift last showed
    for start in range(0, len(both) - _PIECE + 1, _PIECE):
        piece = range(start, start + _PIECE)
        if start % (_SAMPLED * _PIECE):
            if start - held > _PATIENCE * _PIECE:
                continue
            if both.score(piece, shift) > 2 * _STANDS_OUT:
                held = start
                continue
        best = both.best_shift(piece, near=shift)
        if both.score(piece, best) <= _STANDS_OUT:
            continue
        if best != shift:
            at = both.turning_point(range(held, piece.stop), shift, best)
            if both.beats(range(at, min(at + _PIECE, len(both))), best, shift):
                if both.beats(range(max(0, at - _PIECE), at), shift, best) or found:
                    found.append(Slip(at + SHORT, shift, best))
                shift = best
        held = start
    return found


class _Comparison:
    """Two series, over parts of the first and at shifts of the second."""

    def __init__(self, x: Array, other: Array) -> None:
        signals = [centred(labels(values, 256)) for values in (x, other)]
        self._innovations = [whitened(signal) for signal in signals]
        self._signals = [signal[SHORT:] for signal in signals]

    def __len__(self) -> int:
        return len(self._signals[0])

    def best_shift(self, piece: range, near: int) -> int:
        a, b = self._innovations
        around = _window(b, piece.start + near - _REACH, len(piece) + 2 * _REACH)
        sums = np.abs(cross_correlation(a[piece.start : piece.stop], around)[: 2 * _REACH + 1])
        return near + int(sums.argmax()) - _REACH

    def score(self, part: range, shift: int) -> float:
        """In standard deviations. A few large values that meet by chance do not make it high."""
        products = np.multiply(*_cut(self._innovations, part, shift))
        return abs(float(products.sum())) / (sqrt(float(products @ products)) or 1)

    def beats(self, part: range, shift: int, rival: int) -> bool:
        """A smooth or periodic signal matches at many shifts, so a small lead means nothing."""
        own, other = (cosine(*_cut(self._signals, part, each)) for each in (shift, rival))
        lead = own > 1.25 * other or 1 - other > 1.5 * (1 - own)
        return lead and own > _STANDS_OUT / 2 / sqrt(max(1, len(part)))

    def turning_point(self, part: range, before: int, after: int) -> int:
        early, late = (np.multiply(*_cut(self._innovations, part, s)) for s in (before, after))
        lead = np.cumsum(np.sign(early.sum()) * early - np.sign(late.sum()) * late)
        return part.start + int(lead.argmax()) + 1


def _cut(both: list[Array], part: range, shift: int) -> tuple[Array, Array]:
    return both[0][part.start : part.stop], _window(both[1], part.start + shift, len(part))


def _window(signal: Array, start: int, length: int) -> Array:
    """Zeros lie beyond the signal's ends."""
    front = min(length, max(0, -start))
    part = signal[max(0, start) : max(0, start + length)]
    return np.pad(part, (front, length - front - len(part)))


def _innovations(values: Array) -> Array:
    """Without what earlier samples foretell, which would match at many shifts."""
    return whitened(centred(labels(values, 256)))
