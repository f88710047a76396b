"""The public hash behind tags and amplification."""

from typing import Any, TypeAlias

from gmpy2 import f_mod_2exp, mpz

from protocol.errors import PeerError

Big: TypeAlias = Any  # an int or a gmpy2.mpz, which has no type stubs


def seed_size(input_bits: int, output_bits: int) -> int:
    """Bytes of public randomness that choose one hash of the family."""
    return 2 * ((input_bits + output_bits + 7) // 8)


class Hash:
    """x -> ((a·x + b) mod 2^(n+l)) >> n: strongly universal from n bits to l bits."""

    def __init__(self, seed: bytes, input_bits: int, output_bits: int) -> None:
        if len(seed) != seed_size(input_bits, output_bits):
            raise PeerError("the seed of a hash has the wrong length")
        half = len(seed) // 2
        self._a = mpz.from_bytes(seed[:half], "little")
        self._b = mpz.from_bytes(seed[half:], "little")
        self._input_bits = input_bits
        self._width = input_bits + output_bits

    def __call__(self, x: Big) -> Big:
        return f_mod_2exp(self._a * x + self._b, self._width) >> self._input_bits
