"""A stretch is cut into interleaved frames, and each is reconciled and tagged as a unit.

Each frame takes a few samples from every period of the stretch. So all frames meet the same mix
of noise however it drifts, and a small first frame, the pilot, tells Bob what the others need.
"""

from dataclasses import dataclass
from itertools import pairwise
from math import isqrt

import numpy as np
from gmpy2 import mpz

from dyadkey.protocol.amplification import Hash, seed_size
from dyadkey.protocol.types import Array, Effort, Samples
from dyadkey.protocol.wire.packing import pack

FRAME: dict[Effort, int] = {"speed": 2**17, "yield": 2**19}  # about the most samples in a frame
_PILOT = 2**11, 2**16  # the fewest and the most samples in a pilot
_ONE_FRAME = 2**15  # With fewer bits, a pilot's tag and shorter code cost more than it teaches.


@dataclass(frozen=True)
class Frame:
    """A frame is the samples whose position, modulo the period, is from `start` up to `stop`."""

    period: int
    start: int
    stop: int
    length: int
    pilot: bool  # whether the other frames wait until this one is decoded
    effort: Effort

    def take(self, stretch: Array) -> Array:
        """Return a copy of this frame's samples in the stretch."""
        body, tail = self._parts(np.ascontiguousarray(stretch))
        values = np.empty(body.size + len(tail), stretch.dtype)
        _as_runs(values[: body.size].reshape(body.shape))[:] = _as_runs(body)
        values[body.size :] = tail
        return values

    def put(self, stretch: Array, values: Array) -> None:
        """Write the values to this frame's positions in the stretch."""
        body, tail = self._parts(stretch)
        _as_runs(body)[:] = _as_runs(values[: body.size].reshape(body.shape))
        tail[:] = values[body.size :]

    def positions(self) -> Array:
        periods, offsets = np.divmod(np.arange(self.length), self.stop - self.start)
        positions: Array = periods * self.period + self.start + offsets
        return positions

    def _parts(self, stretch: Array) -> tuple[Array, Array]:
        """Return views of the frame's samples in the whole periods, and in the last, partial
        one."""
        whole = len(stretch) - len(stretch) % self.period
        own = slice(self.start, self.stop)
        return stretch[:whole].reshape(-1, self.period)[:, own], stretch[whole:][own]


def _as_runs(rows: Array) -> Array:
    """Return a view in which each short row is one item, which NumPy copies much faster."""
    return rows.view(f"V{rows.shape[1] * rows.itemsize}")


def count_planes(alphabet: int) -> int:
    return (alphabet - 1).bit_length()


def fewest_parities(length: int) -> int:
    """Return the fewest parities that a plane of this length may have.

    With fewer, two of its bits would be likely to share all their checks.
    """
    return max(24, isqrt(2 * length))


def cut(samples: int, planes: int, effort: Effort = "speed") -> list[Frame]:
    """Return the frames of a stretch of so many samples. If there are several, the pilot is
    first."""
    # The periods are primes, so that no frame keeps in step with a source's own period.
    period = 2039 if samples >= 2**20 else 127
    if samples * planes < _ONE_FRAME:
        return [Frame(period, 0, period, samples, False, effort)] if samples else []
    # A large table takes longer to learn.
    pilot = min(max(samples // (32 if planes == 1 else 16), _PILOT[0]), _PILOT[1])
    cuts = [0, pilot * period // samples + 1]
    left = period - cuts[-1]
    count = -(-samples * left // (period * FRAME[effort]))
    cuts += [cuts[-1] + left * (i + 1) // count for i in range(count)]

    periods, tail = divmod(samples, period)
    return [
        Frame(period, a, b, periods * (b - a) + min(b, tail) - min(a, tail), i == 0, effort)
        for i, (a, b) in enumerate(pairwise(cuts))
    ]


def mask_of(frames: list[Frame], samples: int) -> Array:
    """Return a flag for each sample of the stretch, which is set if it is in one of these
    frames."""
    if not frames:
        return np.zeros(samples, np.bool_)
    pattern = np.zeros(frames[0].period, np.bool_)
    for frame in frames:
        pattern[frame.start : frame.stop] = True
    return np.tile(pattern, samples // len(pattern) + 1)[:samples]


# To tag a frame, its pieces are hashed, and then their hashes are. That keeps the seed short.

_PIECE = 1024  # bytes


class Tagger:
    """This tags frames so that the chance that any unequal frame passes is at most 2^-share_bits.

    Each of the two levels collides with probability 2^-bits, in each of the frames.
    """

    def __init__(self, frames: list[Frame], planes: int, share_bits: int) -> None:
        self._planes = planes
        self.size = (share_bits + 1 + (len(frames) - 1).bit_length() + 7) // 8
        longest = planes * ((max(frame.length for frame in frames) + 7) // 8)
        self._inner = 8 * min(_PIECE, longest), 8 * self.size
        self._outer = 8 * self.size * -(-longest // _PIECE), 8 * self.size
        self.seed_size = seed_size(*self._inner) + seed_size(*self._outer)

    def tag(self, seed: bytes, symbols: Samples) -> bytes:
        split = seed_size(*self._inner)
        inner, outer = Hash(seed[:split], *self._inner), Hash(seed[split:], *self._outer)
        data = b"".join(pack((symbols >> plane) & 1, 1) for plane in range(self._planes))
        pieces = (data[at : at + _PIECE] for at in range(0, len(data), _PIECE))
        return self._hashed(outer, b"".join(self._hashed(inner, piece) for piece in pieces))

    def _hashed(self, h: Hash, data: bytes) -> bytes:
        return int(h(mpz.from_bytes(data, "little"))).to_bytes(self.size, "little")
