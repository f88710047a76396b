"""Picks places all over a series. A fixed stride could keep in step with the signal."""

import numpy as np

from protocol.types import Array

_GOLDEN_STEP = 2_654_435_761  # a prime near 2³² / φ


def scattered(count: int, size: int) -> Array:
    return np.arange(count) * _GOLDEN_STEP % size
