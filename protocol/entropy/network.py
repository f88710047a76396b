"""A small neural network as a predictor, for memory that no weighted sum or short context shows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from dyadkey.protocol.entropy.linear import Window, features_of
from dyadkey.protocol.types import Array, Samples

_BITS_A_WEIGHT = 48  # of samples; with fewer it would learn them by heart, and cost yield
_LEAST_UNITS, _MOST_UNITS = 4, 64
_INPUTS = 48  # about
_STEP_SIZE = 256  # samples
_MOST_STEPS = 1200
_SPEED = 0.02
_CHUNK = 2**14


def network_costs(window: Window, extra: Sequence[Array] = ()) -> Iterator[Array]:
    """Each sample's cost under a network trained on the window. Nothing if that is too short."""
    bits = window.size * (window.alphabet - 1).bit_length()
    units = min(_MOST_UNITS, bits // (_BITS_A_WEIGHT * (_INPUTS + window.alphabet)))
    if units < _LEAST_UNITS:
        return
    samples = window.samples
    shares = (np.bincount(samples, minlength=window.alphabet) + 0.01) / window.size
    # Ranks spread skewed values, such as decibels, more evenly.
    ranks = (254 * (np.cumsum(shares) - shares / 2)).astype(np.uint8)
    features = chain(extra, features_of(replace(window, series=ranks[window.series])))
    inputs = np.stack([(f / (f.std() + 1e-6)).astype(np.float16) for f in features], axis=1)
    network = _Network(inputs.shape[1], units, shares)
    network.train(inputs, samples)
    parts = (slice(at, at + _CHUNK) for at in range(0, window.size, _CHUNK))
    yield np.concatenate([network.costs(inputs[part], samples[part]) for part in parts])


class _Network:
    """One hidden layer of rectifiers, and a softmax over the alphabet."""

    def __init__(self, inputs: int, units: int, shares: Array) -> None:
        self._draws = np.random.default_rng(0)  # nothing secret depends on these
        first = self._draws.normal(0, inputs**-0.5, (inputs, units))
        parts = first, np.zeros(units), np.zeros((units, len(shares))), np.log(shares)
        self._weights = [part.astype(np.float32) for part in parts]

    def costs(self, inputs: Array, samples: Samples) -> Array:
        chances = self._forward(inputs.astype(np.float32))[1][np.arange(len(samples)), samples]
        bits: Array = -np.log2(chances.clip(1e-30))
        return bits

    def train(self, inputs: Array, samples: Samples) -> None:
        """Adam, slowing to a halt."""
        means, squares = ([np.zeros_like(part) for part in self._weights] for _ in range(2))
        steps = min(_MOST_STEPS, 4 * len(samples) // _STEP_SIZE)
        for step, some in enumerate(self._draws.integers(0, len(samples), (steps, _STEP_SIZE))):
            speed = _SPEED * (1 - step / steps) * (1 - 0.99 ** (step + 1)) ** 0.5
            slopes = self._slopes(inputs[some].astype(np.float32), samples[some])
            for part, mean, square, slope in zip(
                self._weights, means, squares, slopes, strict=True
            ):
                mean += 0.1 * (slope - mean)
                square += 0.01 * (slope * slope - square)
                part -= speed * mean / (np.sqrt(square) + 1e-6)

    def _forward(self, inputs: Array) -> tuple[Array, Array]:
        first, first_bias, second, second_bias = self._weights
        hidden = np.maximum(inputs @ first + first_bias, 0)
        scores = hidden @ second + second_bias
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        return hidden, odds / odds.sum(axis=1, keepdims=True)

    def _slopes(self, inputs: Array, samples: Samples) -> list[Array]:
        hidden, errors = self._forward(inputs)
        errors[np.arange(len(samples)), samples] -= 1
        blame = errors @ self._weights[2].T * (hidden > 0)
        return [inputs.T @ blame, blame.sum(axis=0), hidden.T @ errors, errors.sum(axis=0)]
