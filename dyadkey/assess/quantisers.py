"""The ways of turning measurements into symbols that are worth trying."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dyadkey.assess.transforms import Signal
from dyadkey.protocol.measurement import quantise
from dyadkey.protocol.plan import Quantiser
from dyadkey.protocol.types import Array, Samples

_LEVELS = (2, 4, 6, 8, 12, 16, 32, 64)
_SAMPLES_A_LEVEL = 256
_FINER = 4  # Bob's levels for each of Alice's
_TAIL = 0.002
_DRAWS = 2**16


@dataclass(frozen=True, repr=False)
class Quantised:
    signal: Signal
    alphabet: int
    quantiser: Quantiser | None
    x: Samples
    y: Samples

    @property
    def modelled(self) -> bool:
        """Whether pairs are too few to be counted, and components allow for a model of them."""
        return _is_projected(self.signal) and len(self.x) < _SAMPLES_A_LEVEL * self.alphabet

    def pairs(self) -> tuple[Samples, Samples]:
        """Those that were seen, or many more with Bob's values and the errors paired at random."""
        if not self.modelled:
            return self.x, self.y
        assert self.quantiser
        draws, bob = np.random.default_rng(0), self.signal.bob.ravel()
        errors = self.signal.alice.ravel() - bob
        errors *= 1 + self.signal.width / len(self.signal.alice)  # the fit has made them smaller
        y, noise = (
            draws.choice(each, _DRAWS) + draws.normal(0, blur * each.std(), _DRAWS)
            for each, blur in ((bob, 0.1), (errors, 0.2))
        )
        return quantise(y + noise, self.quantiser.alice), quantise(y, self.quantiser.bob)


def quantisations(signal: Signal) -> Iterator[Quantised]:
    alice, bob = signal.alice.ravel(), signal.bob.ravel()
    if alphabet := _own_alphabet(alice, bob):
        yield Quantised(signal, alphabet, None, alice.astype(np.uint8), bob.astype(np.uint8))
        if alphabet == 2:
            return
    least = _SAMPLES_A_LEVEL // (32 if _is_projected(signal) else 2 if signal.transform else 1)
    for_alice, for_bob, tried = _Edges(alice), _Edges(bob), set()
    for levels in _LEVELS:
        if levels > 2 and levels * least > len(alice):
            return
        fine = for_bob.at(min(128, max(16, _FINER * levels)), equal_shares=False)
        for equal_shares in (True, False):
            edges = for_alice.at(levels, equal_shares)
            if edges and fine and edges not in tried:
                tried.add(edges)
                x, y = quantise(alice, edges), quantise(bob, fine)
                yield Quantised(signal, len(edges) + 1, Quantiser(alice=edges, bob=fine), x, y)


def _is_projected(signal: Signal) -> bool:
    return bool(signal.transform and signal.transform.alice)


def _own_alphabet(*sides: Array) -> int | None:
    """The values are symbols already, if the highest is so common that no higher one will come."""
    top = max(float(values.max()) for values in sides)
    if top > 255 or any(values.dtype.kind == "f" or values.min() < 0 for values in sides):
        return None
    common = all(
        np.count_nonzero(values == top) >= max(20, len(values) / top / 8) for values in sides
    )
    return int(top) + 1 if top == 1 or common else None


class _Edges:
    """Each lies midway between two values that occur."""

    def __init__(self, values: Array) -> None:
        self._sorted = np.sort(values).astype(np.float64)
        distinct = np.unique(self._sorted)
        self._between = (distinct[1:] + distinct[:-1]) / 2

    def at(self, levels: int, equal_shares: bool) -> tuple[float, ...]:
        between = self._between
        if len(between) < levels:
            return tuple(between.tolist())
        if equal_shares:
            wanted = self._quantiles(np.arange(1, levels) / levels)
        else:
            low, high = self._quantiles(np.array([_TAIL, 1 - _TAIL]))
            wanted = np.linspace(low, high, levels + 1)[1:-1]
        nearest = np.searchsorted((between[1:] + between[:-1]) / 2, wanted)
        return tuple(np.unique(between[nearest]).tolist())

    def _quantiles(self, shares: Array) -> Array:
        places = shares * (len(self._sorted) - 1)
        below = places.astype(np.intp)
        low, high = self._sorted[below], self._sorted[below + 1]
        quantiles: Array = low + (places - below) * (high - low)
        return quantiles
