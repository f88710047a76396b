"""Where a short string of bits fits best in a long one."""

import numpy as np

from protocol.kernel import kernel
from protocol.types import Array, Mask

PROBE = 256


class Haystack:
    """At least PROBE bits, packed for any number of searches."""

    def __init__(self, bits: Mask) -> None:
        self._places = len(bits) - PROBE + 1
        self._words = _packed(bits)

    def nearest(self, probe: Mask) -> tuple[int, int]:
        """The place at which the fewest of PROBE bits differ, and how many do."""
        distances = np.empty((64, len(self._words) - PROBE // 64), np.uint16)
        _measure(self._words, _packed(probe), distances)
        distances[(self._places - 1) % 64 + 1 :, -1] = PROBE + 1  # these reach past the end
        shift, word = divmod(int(distances.argmin()), distances.shape[1])
        return 64 * word + shift, int(distances[shift, word])


def _packed(bits: Mask) -> Array:
    data = np.packbits(bits, bitorder="little")
    padded = np.zeros(8 * (len(bits) // 64 + 1), np.uint8)
    padded[: len(data)] = data
    return padded.view("<u8")


@kernel
def _measure(words: Array, probe: Array, distances: Array) -> None:
    u = np.uint64
    for shift in range(64):
        for word in range(len(words) - PROBE // 64):
            distance = u(0)
            for i in range(PROBE // 64):
                low, high = words[word + i], words[word + i + 1]
                x = (low >> u(shift) | high << u(1) << u(63 - shift)) ^ probe[i]
                # The compiler turns these four lines into one population count.
                x -= x >> u(1) & u(0x5555555555555555)
                x = (x & u(0x3333333333333333)) + (x >> u(2) & u(0x3333333333333333))
                x = (x + (x >> u(4))) & u(0x0F0F0F0F0F0F0F0F)
                distance += x * u(0x0101010101010101) >> u(56)
            distances[shift, word] = distance
