"""Lemma 1 writes a distribution as a mixture of dyadic ones. This does so in exact integers.

Each level peels a mass λ off what is left. Symbol x gives λ·2^-l(x) of it, where l(x) is the length
of its codeword in a full prefix code. Given the level, the codeword is therefore fair coin flips.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import count

import numpy as np

from dyadkey.protocol.types import Array, Random

_TIE = Fraction(1, 2**24)  # Mean lengths this close count as equal.


@dataclass(frozen=True)
class Level:
    share: Fraction  # P(W = this level)
    symbols: Array  # the symbols that have a codeword, likeliest first
    lengths: Array  # the lengths of their codewords, which never fall

    def length_counts(self) -> list[tuple[int, int]]:
        lengths, counts = np.unique(self.lengths, return_counts=True)
        return list(zip(lengths.tolist(), counts.tolist(), strict=True))

    def moment(self, power: int = 1, origin: int = 0) -> Fraction:
        """Return E[(length - origin)^power]."""
        longest = int(self.lengths[-1])
        terms = (
            (n * (length - origin) ** power) << longest - length
            for length, n in self.length_counts()
        )
        return Fraction(sum(terms), 1 << longest)

    def variance_proxy(self) -> Fraction:
        """Return a variance proxy for the lower tail of the length.

        Hoeffding's holds, and so does Maurer's for a variable that is bounded below, so the smaller
        of the two is used.
        """
        least, most = int(self.lengths[0]), int(self.lengths[-1])
        return min(Fraction((most - least) ** 2, 4), self.moment(2, least))

    def complements(self) -> Array:
        """Return the codewords with every bit inverted. Unlike the codewords, these are small."""
        runs = []
        after, longer = 0, int(self.lengths[-1])
        for length, n in reversed(self.length_counts()):
            after >>= longer - length
            runs.append(np.arange(after, after + n, dtype=np.uint32))
            after, longer = after + n, length
        return np.concatenate(runs)[::-1]


Peel = Callable[[list[int]], Fraction]
"""Such a function chooses λ, given the weights that are left, in falling order."""


def half(rest: list[int]) -> Fraction:
    """Return half of the weight that is left, as the paper's Algorithm 1 does."""
    return Fraction(sum(rest), 2)


def greedy(rest: list[int]) -> Fraction:
    """Return the largest λ with Σ 2^floor(log2(min(1, rest(x)/λ))) >= 1.

    It lies in (total/2, total]. There, the term of x doubles once: at λ = rest(x)·2^j.
    """
    total = sum(rest)
    shifts = [(total // weight).bit_length() - 1 for weight in rest]
    finest = shifts[-1]
    missing = (2 << finest) - sum(1 << finest - j for j in shifts)
    steps = sorted(((weight << j, j) for weight, j in zip(rest, shifts, strict=True)), reverse=True)
    for mass, j in steps:
        missing -= 1 << finest - j
        if missing <= 0:
            return Fraction(mass)
    raise AssertionError("the sum is at least 1 at the last step")


class Split:
    """A split holds the levels of one distribution, from 1 up. Each is built once, on demand."""

    def __init__(self, weights: Sequence[int], peel: Peel) -> None:
        self.weights = weights
        self.total = sum(weights)
        self._levels: list[Level] = []
        self._unbuilt = _levels(weights, peel)

    def level(self, number: int) -> Level | None:
        """Return the level with this number, or None if the split ends before it."""
        while len(self._levels) < number and (level := next(self._unbuilt, None)):
            self._levels.append(level)
        return self._levels[number - 1] if 1 <= number <= len(self._levels) else None

    def mean_bounds(self) -> Iterator[tuple[Fraction, Fraction]]:
        """Yield ever tighter lower and upper bounds on the mean key length."""
        longest_mean = (len(self.weights) - 1).bit_length()
        known, unknown = Fraction(0), Fraction(1)
        for number in count(1):
            if level := self.level(number):
                known += level.share * level.moment()
                unknown -= level.share
            yield known, known + unknown * longest_mean

    def draw(self, symbol: int, point: int, bits: int, random: Random) -> int:
        """Draw W given X = symbol, exactly: it is the level in which a uniform point of [0, 1)
        falls.

        `point` holds the first `bits` binary digits. More are drawn only when they matter.
        """
        edge = Fraction(0)
        number = 0
        while level := self.level(number := number + 1):
            for length in level.lengths[level.symbols == symbol].tolist():
                edge += level.share * self.total / (self.weights[symbol] << length)
            while point < edge * 2**bits < point + 1:
                point, bits = point << 8 | random(1)[0], bits + 8
            if point < edge * 2**bits:
                return number
        raise AssertionError("the levels use up the weight of every symbol")


def best_split(weights: Sequence[int]) -> Split:
    """Return the greedy split if its mean is longer, else Algorithm 1's, so Theorem 1 holds."""
    paper, other = Split(weights, half), Split(weights, greedy)
    for (low, high), (other_low, other_high) in zip(
        paper.mean_bounds(), other.mean_bounds(), strict=True
    ):
        if other_low > high:
            return other
        if other_high <= low or high - low < _TIE:
            break
    return paper


def _levels(weights: Sequence[int], peel: Peel) -> Iterator[Level]:
    rest, total = list(weights), sum(weights)
    while any(rest):
        level, scale = _peel_level(rest, total, peel)
        total <<= scale
        yield level


def _peel_level(rest: list[int], total: int, peel: Peel) -> tuple[Level, int]:
    """Take one level out of `rest`, which is scaled by 2^scale so that it stays whole."""
    # The sort is stable, so ties stay in symbol order.
    order = sorted((x for x, w in enumerate(rest) if w), key=rest.__getitem__, reverse=True)
    mass = peel([rest[x] for x in order])

    # l(x) = the least l >= 0 with λ·2^-l <= rest(x). Fill the code until Kraft's sum is 1.
    below_mass = (mass.numerator - 1) // mass.denominator
    lengths = []
    free, depth = 1, 0
    for x in order:
        length = (below_mass // rest[x]).bit_length()
        free, depth = (free << length - depth) - 1, length
        lengths.append(length)
        if not free:
            break

    smallest_piece = mass / 2**depth
    scale = smallest_piece.denominator.bit_length() - 1
    rest[:] = [weight << scale for weight in rest]
    piece = smallest_piece.numerator
    for x, length in zip(order, lengths, strict=False):
        rest[x] -= piece << depth - length
    symbols = np.array(order[: len(lengths)], np.uint32)
    return Level(mass / total, symbols, np.array(lengths, np.int16)), scale
