"""What reconciliation is likely to cost, in floats: for sizing and for Bob's first request."""

from math import exp, inf, pow, sqrt, tanh

from protocol.reconciliation.layout import count_planes, cut, fewest_parities

HIGHEST_RATE = 0.93  # above this a code saves too little over the plane itself

_FRAME_COST = 88  # its tag and its last request
_PLANE_COST = 30  # requests and padding
_RETRIES = 0.9  # spreads that they would add, on average, to a first request with no margin


def margin(pilot: bool, planes: int) -> float:
    """Spreads that a first request adds. They buy round trips, which add up over the planes."""
    return 2.5 if pilot else 1.1 if planes == 1 else 1.3


def needed_rate(entropy: float, length: int) -> float:
    """Parities a bit with which half of all planes of this conditional entropy decode."""
    entropy = min(max(entropy, 0.0), 1.0)
    shortness = 1.55 * pow(entropy * (1 - entropy), 0.4) / sqrt(length)
    return min(1.0, entropy + 0.0405 * pow(entropy, 0.67) + shortness)


def rate_spread(entropy: float, variance: float, length: int, evidence: float = inf) -> float:
    """How far a plane's need strays from that: by its noise, the model's error and the code."""
    by_code = 0.001 * sqrt(entropy) + 0.008 * entropy**4
    return sqrt(variance * (1 / length + 1 / evidence)) + by_code


def expected_disclosure(equivocation: float, samples: int, alphabet: int) -> float:
    """Bits disclosed for a stretch of a source with this H(X|Y)."""
    planes = count_planes(alphabet)
    frames = cut(samples, planes)
    entropies = _by_plane(equivocation, planes)
    bits = len(frames) * (_FRAME_COST + planes * _PLANE_COST)
    for frame in frames:
        evidence = frames[0].length if frames[0].pilot and not frame.pilot and planes > 1 else inf
        first = margin(frame.pilot, planes)
        spreads = first + _RETRIES * exp(-first * first)
        for entropy in entropies:
            variance = 2.9 * pow(entropy, 0.76) * pow(1 - entropy, 0.95)  # as for flipped bits
            rate = needed_rate(entropy, frame.length)
            rate += spreads * rate_spread(entropy, variance, frame.length, evidence)
            cost = frame.length if rate > HIGHEST_RATE else rate * frame.length
            bits += round(max(cost, fewest_parities(frame.length)))
    return bits


def _by_plane(equivocation: float, planes: int) -> list[float]:
    """Noise that is added to a measurement fills the low planes, and tails off over two more."""
    entropies = []
    for _ in range(planes - 1):
        entropies.append(min(equivocation, tanh(equivocation + 0.25 * equivocation**3)))
        equivocation -= entropies[-1]
    return [min(max(entropy, 0.0), 1.0) for entropy in (*entropies, equivocation)]
