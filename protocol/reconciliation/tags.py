"""The tag of a whole frame: its pieces are hashed, and then their hashes, so the seed is short."""

from gmpy2 import mpz

from protocol.hashing import Hash, seed_size
from protocol.packing import pack
from protocol.reconciliation.layout import Frame
from protocol.types import Samples

_PIECE = 1024  # bytes


class Tagger:
    """Some unequal frame passes with probability at most 2^-share_bits.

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
