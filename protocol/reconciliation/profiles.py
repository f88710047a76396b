"""How many checks each column of a code takes part in.

The profiles were found by search, for the most noise that about 260 updates a bit can clear.
"""

from typing import NamedTuple

import numpy as np

from protocol.types import Array

SOFTNESS_BITS = 2
SOFTEST = 2**SOFTNESS_BITS - 1  # 0 suits equally sure bits, and 2 suits Gaussian noise


class _Profile(NamedTuple):
    twos: int  # columns of degree 2 for each thousand rows
    middle: int  # a degree
    middles: int  # columns of that degree in a thousand
    top: int
    tops: int  # and the rest have degree 3


# By parities for each thousand bits. Rates between two entries get a mix of them.
_PROFILES = {
    0: _Profile(940, 7, 300, 23, 200),
    30: _Profile(940, 7, 270, 22, 200),
    55: _Profile(940, 7, 260, 22, 175),
    90: _Profile(940, 8, 250, 26, 125),
    160: _Profile(970, 8, 220, 26, 112),
    230: _Profile(940, 8, 180, 23, 110),
    320: _Profile(940, 6, 140, 21, 130),
    430: _Profile(910, 5, 120, 20, 122),
    550: _Profile(900, 5, 120, 21, 96),
    680: _Profile(820, 6, 70, 22, 62),
    800: _Profile(730, 5, 55, 22, 30),
    860: _Profile(650, 4, 10, 26, 15),
    900: _Profile(550, 4, 0, 24, 12),
    1001: _Profile(520, 4, 0, 24, 11),
}


def column_degrees(rows: int, columns: int, lift: int, softness: int) -> Array:
    """In rising order."""
    room = rows * rows * lift // columns  # pairs of parities for each bit
    if room < 4:
        return np.full(columns, 5)
    rate = min(1000, 1000 * rows // columns)
    profile = _softened(_profile(rate), rate, softness)
    degrees = np.full(columns, 3)
    # In a short code, degree 2 makes light codewords, and each wrong decode loses a frame.
    degrees[: rows * min(profile.twos, 200 + rows * lift // 3) // 1000] = 2
    end = columns
    for degree, share in (profile.top, profile.tops), (profile.middle, profile.middles):
        count = columns * share // 1000
        degrees[end - count : end] = min(degree, rows * 3 // 4)
        end -= count
    return degrees


def _softened(profile: _Profile, rate: int, softness: int) -> _Profile:
    """Where some bits are far less sure than others, decoding starts only if checks are short."""
    return profile._replace(
        middles=profile.middles * (100 - 27 * softness) // 100,
        tops=profile.tops * (4000 - softness * max(0, 760 - rate)) // 4000,
    )


def _profile(rate: int) -> _Profile:
    low = max(entry for entry in _PROFILES if entry <= rate)
    high = min(entry for entry in _PROFILES if entry > rate)
    gap = high - low
    pairs = zip(_PROFILES[low], _PROFILES[high], strict=True)
    return _Profile(*((a * (high - rate) + b * (rate - low) + gap // 2) // gap for a, b in pairs))
