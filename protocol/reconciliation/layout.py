"""How a stretch is cut into frames.

Each frame takes a few samples from every period of the stretch. So all frames meet the same mix
of noise however it drifts, and a small first frame, the pilot, tells Bob what the others need.
"""

from dataclasses import dataclass
from itertools import pairwise
from math import isqrt

import numpy as np

from protocol.types import Array

FRAME = 2**17  # samples, about
_PILOT = 2**11, 2**16  # shortest and longest
_ONE_FRAME = 2**15  # bits, below which a second tag and a shorter code cost more than they teach


@dataclass(frozen=True)
class Frame:
    """The samples whose position, modulo the period, is from `start` up to `stop`."""

    period: int
    start: int
    stop: int
    length: int
    pilot: bool  # the other frames wait until it is decoded

    def take(self, stretch: Array) -> Array:
        body, tail = self._parts(stretch)
        return np.concatenate((body.ravel(), tail))

    def put(self, stretch: Array, values: Array) -> None:
        body, tail = self._parts(stretch)
        body[:] = values[: body.size].reshape(body.shape)
        tail[:] = values[body.size :]

    def positions(self) -> Array:
        periods, offsets = np.divmod(np.arange(self.length), self.stop - self.start)
        positions: Array = periods * self.period + self.start + offsets
        return positions

    def _parts(self, stretch: Array) -> tuple[Array, Array]:
        whole = len(stretch) - len(stretch) % self.period
        own = slice(self.start, self.stop)
        return stretch[:whole].reshape(-1, self.period)[:, own], stretch[whole:][own]


def count_planes(alphabet: int) -> int:
    return (alphabet - 1).bit_length()


def fewest_parities(length: int) -> int:
    """With fewer, two bits of a plane would be likely to share all their checks."""
    return max(24, isqrt(2 * length))


def cut(samples: int, planes: int) -> list[Frame]:
    # Primes, so that no frame keeps in step with a source's own period.
    period = 2039 if samples >= 2**20 else 127
    if samples * planes < _ONE_FRAME:
        return [Frame(period, 0, period, samples, False)] if samples else []
    # A large table takes longer to learn.
    pilot = min(max(samples // (32 if planes == 1 else 16), _PILOT[0]), _PILOT[1])
    cuts = [0, pilot * period // samples + 1]
    left = period - cuts[-1]
    count = -(-samples * left // (period * FRAME))
    cuts += [cuts[-1] + left * (i + 1) // count for i in range(count)]

    periods, tail = divmod(samples, period)
    return [
        Frame(period, a, b, periods * (b - a) + min(b, tail) - min(a, tail), i == 0)
        for i, (a, b) in enumerate(pairwise(cuts))
    ]


def mask_of(frames: list[Frame], samples: int) -> Array:
    """Marks the samples of these frames in the stretch."""
    if not frames:
        return np.zeros(samples, np.bool_)
    pattern = np.zeros(frames[0].period, np.bool_)
    for frame in frames:
        pattern[frame.start : frame.stop] = True
    return np.tile(pattern, samples // len(pattern) + 1)[:samples]
