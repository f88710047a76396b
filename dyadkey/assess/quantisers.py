"""The ways of turning measurements into symbols that are worth trying."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dyadkey.assess.recordings import Recordings
from dyadkey.protocol.measurement import quantise
from dyadkey.protocol.plan import Quantiser
from dyadkey.protocol.types import Array, Samples

_LEVELS = (2, 4, 6, 8, 12, 16, 32, 64)
_SAMPLES_A_LEVEL = 256
_FINER = 4  # Bob's levels for each of Alice's
_TAIL = 0.002


@dataclass(frozen=True, repr=False)
class Quantised:
    alphabet: int
    quantiser: Quantiser | None
    x: Samples
    y: Samples


def quantisations(recordings: Recordings) -> Iterator[Quantised]:
    alice, bob = recordings.alice, recordings.bob
    if alphabet := _own_alphabet(alice, bob):
        yield Quantised(alphabet, None, alice.astype(np.uint8), bob.astype(np.uint8))
        if alphabet == 2:
            return
    tried = set()
    for levels in _LEVELS:
        if levels > 2 and levels * _SAMPLES_A_LEVEL > len(alice):
            return
        fine = _edges(bob, min(128, max(16, _FINER * levels)), equal_shares=False)
        for equal_shares in (True, False):
            edges = _edges(alice, levels, equal_shares)
            if edges and fine and edges not in tried:
                tried.add(edges)
                x = quantise(alice, edges)
                y = quantise(bob, fine)
                yield Quantised(len(edges) + 1, Quantiser(alice=edges, bob=fine), x, y)


def _own_alphabet(*sides: Array) -> int | None:
    """The values are symbols already, if the highest is so common that no higher one will come."""
    top = max(values.max() for values in sides)
    if top > 255 or any(values.dtype.kind == "f" or values.min() < 0 for values in sides):
        return None
    common = all(
        np.count_nonzero(values == top) >= max(20, len(values) / top / 8) for values in sides
    )
    return int(top) + 1 if top == 1 or common else None


def _edges(values: Array, levels: int, equal_shares: bool) -> tuple[float, ...]:
    """Each lies midway between two values that occur."""
    distinct = np.unique(values)
    if equal_shares:
        wanted = np.quantile(values, np.arange(1, levels) / levels)
    else:
        low, high = np.quantile(values, [_TAIL, 1 - _TAIL])
        wanted = np.linspace(low, high, levels + 1)[1:-1]
    between = (distinct[1:] + distinct[:-1]) / 2
    if len(distinct) <= levels:
        return tuple(between.tolist())
    nearest = np.searchsorted((between[1:] + between[:-1]) / 2, wanted)
    return tuple(np.unique(between[nearest]).tolist())
