"""What reconciliation is likely to cost, in floats: for sizing and for Bob's first request."""

from math import sqrt

_FRAME = 2**17
_FRAME_COST = 130  # its tag, and the requests for its first plane
_PLANE_COST = 40


def needed_rate(entropy: float, length: int) -> float:
    """Parities a bit with which half of all planes of this conditional entropy decode."""
    spread = sqrt(max(0.0, entropy * (1 - entropy)))
    gap = 0.075 * spread**1.5 * (1 + entropy)
    return min(1.0, entropy + gap + 2.0 * spread / sqrt(length) + 12 / length)


def expected_disclosure(equivocation: float, samples: int, alphabet: int) -> float:
    """Bits disclosed for a stretch of a source with this H(X|Y)."""
    frames = 1 + samples / _FRAME
    length = max(1, min(samples, _FRAME))
    bits = frames * _FRAME_COST
    for _ in range((alphabet - 1).bit_length()):
        # The low planes hold most of the doubt, and it tails off over the next two.
        entropy = equivocation if alphabet == 2 else min(0.95, 0.7 * equivocation)
        equivocation -= entropy
        bits += samples * min(1.0, 1.02 * needed_rate(entropy, length)) + frames * _PLANE_COST
    return bits
