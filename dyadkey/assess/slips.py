"""These searches find where one recording shows another's samples early or late.

They compare the two sides' secret values, so they serve only for diagnosis and for measuring what
Eve knows. The services never align rows this way.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from dyadkey.assess.recordings import cosine, labels
from dyadkey.protocol.correlation import cross_correlation
from dyadkey.protocol.entropy.lags import SHORT, centred, whitened
from dyadkey.protocol.types import Array

_SEARCHED = 2**18  # So many samples are searched for a fixed shift.
_SIGNIFICANT = 7  # A match must exceed chance by so many standard deviations.
# Slips are sought in pieces of this length, and up to this far from the last shift.
_PIECE, _REACH = 2**10, 2**12
_SEARCH_EVERY = 8  # One piece in so many is searched, whatever its neighbours show.
_MOST_UNMATCHED = 256  # After so many pieces without a match, only those are searched.


class Slip(NamedTuple):
    """A slip is a change of the shift from `before` to `after`, at Alice's sample `at`."""

    at: int
    before: int
    after: int


def shifts(x: Array, other: Array, most: int = 8) -> list[int]:
    """Return the delays, in samples, at which `other` matches `x`. The strongest comes first."""
    a, b = _innovations(x[:_SEARCHED]), _innovations(other[:_SEARCHED])
    sums = np.abs(cross_correlation(a, b))
    peaks = np.argsort(-sums)[:most]
    peaks = peaks[sums[peaks] > _SIGNIFICANT * a.std() * b.std() * sqrt(len(a))]
    return [peak if peak < len(b) else peak - len(sums) for peak in peaks.tolist()]


def offset(x: Array, other: Array) -> int:
    """Return the shift at which the samples match, or 0 if they match about as well unshifted."""
    if not (found := shifts(x, other, most=1)):
        return 0
    shift, both = found[0], _Comparison(x[:_SEARCHED], other[:_SEARCHED])
    whole = range(len(both))
    clear = shift and both.score(whole, shift) > _SIGNIFICANT and both.beats(whole, shift, 0)
    return shift if clear else 0


def slips(x: Array, other: Array) -> list[Slip]:
    """Return the places where the shift changes, as it does with two clocks or lost rows."""
    both, found = _Comparison(x, other), list[Slip]()
    shift, last_match = 0, 0
    for start in range(0, len(both) - _PIECE + 1, _PIECE):
        piece = range(start, start + _PIECE)
        if start % (_SEARCH_EVERY * _PIECE):
            if start - last_match > _MOST_UNMATCHED * _PIECE:
                continue
            if both.score(piece, shift) > 2 * _SIGNIFICANT:
                last_match = start
                continue
        best = both.best_shift(piece, near=shift)
        if both.score(piece, best) <= _SIGNIFICANT:
            continue
        if best != shift:
            at = both.turning_point(range(last_match, piece.stop), shift, best)
            if both.beats(range(at, min(at + _PIECE, len(both))), best, shift):
                if both.beats(range(max(0, at - _PIECE), at), shift, best) or found:
                    found.append(Slip(at + SHORT, shift, best))
                shift = best
        last_match = start
    return found


class _Comparison:
    """This compares a part of one series with another series, at any shift."""

    def __init__(self, x: Array, other: Array) -> None:
        signals = [centred(labels(values, 256)) for values in (x, other)]
        self._innovations = [whitened(signal) for signal in signals]
        self._signals = [signal[SHORT:] for signal in signals]

    def __len__(self) -> int:
        return len(self._signals[0])

    def best_shift(self, piece: range, near: int) -> int:
        """Return the shift within `_REACH` of `near` at which this piece matches best."""
        a, b = self._innovations
        around = _window(b, piece.start + near - _REACH, len(piece) + 2 * _REACH)
        sums = np.abs(cross_correlation(a[piece.start : piece.stop], around)[: 2 * _REACH + 1])
        return near + int(sums.argmax()) - _REACH

    def score(self, part: range, shift: int) -> float:
        """Return the strength of the match, in standard deviations.

        A few large values that meet by chance do not make it high.
        """
        products = np.multiply(*_cut(self._innovations, part, shift))
        return abs(float(products.sum())) / (sqrt(float(products @ products)) or 1)

    def beats(self, part: range, shift: int, rival: int) -> bool:
        """Return whether this part matches clearly better at `shift` than at `rival`.

        A smooth or periodic signal matches at many shifts, so a small lead means nothing.
        """
        own, other = (cosine(*_cut(self._signals, part, each)) for each in (shift, rival))
        lead = own > 1.25 * other or 1 - other > 1.5 * (1 - own)
        return lead and own > _SIGNIFICANT / 2 / sqrt(max(1, len(part)))

    def turning_point(self, part: range, before: int, after: int) -> int:
        """Return the sample at which the shift most likely changes from `before` to `after`."""
        early, late = (np.multiply(*_cut(self._innovations, part, s)) for s in (before, after))
        lead = np.cumsum(np.sign(early.sum()) * early - np.sign(late.sum()) * late)
        return part.start + int(lead.argmax()) + 1


def _cut(both: list[Array], part: range, shift: int) -> tuple[Array, Array]:
    """Return this part of the first series, and the shifted part of the second."""
    return both[0][part.start : part.stop], _window(both[1], part.start + shift, len(part))


def _window(signal: Array, start: int, length: int) -> Array:
    """Return `length` values from `start` on, with zeros beyond the signal's ends."""
    front = min(length, max(0, -start))
    part = signal[max(0, start) : max(0, start + length)]
    return np.pad(part, (front, length - front - len(part)))


def _innovations(values: Array) -> Array:
    """Remove what earlier samples predict, because that part would match at many shifts."""
    return whitened(centred(labels(values, 256)))
