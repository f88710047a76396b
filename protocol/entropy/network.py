"""A small neural network predicts from memory that no weighted sum or short context shows."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dyadkey.protocol.entropy.linear import scattered
from dyadkey.protocol.entropy.predictors import Predictor, costs
from dyadkey.protocol.entropy.window import LeastCosts, Window
from dyadkey.protocol.types import Array, Samples

FULL_STEPS = 1200  # Training takes at most so many steps.
# With fewer bits of samples for each weight, it would learn them by heart and cost yield.
_BITS_PER_WEIGHT = 48
_LEAST_UNITS, _MOST_UNITS = 4, 64
_INPUTS = 48  # The network has about so many inputs.
_STEP_SIZE = 256  # One step of training takes so many samples.
_PASSES, _MOST_PASSES, _MUCH_MEMORY = 4, 16, 0.8
_LEARNING_RATE = 0.02
_CHUNK = 2**12
_QUICK_SAMPLES = 2**16
_PROMISING = 0.003  # A quick try must save this share of the cost.


def offer_network(
    least: LeastCosts, window: Window, features: Sequence[Array], steps: int = FULL_STEPS
) -> None:
    """Train a network on the window and offer its costs, unless the window is too short.

    With fewer than FULL_STEPS, a quick try comes first. Only if that wins is the full time spent.
    """
    bits = window.size * (window.alphabet - 1).bit_length()
    units = min(_MOST_UNITS, bits // (_BITS_PER_WEIGHT * (_INPUTS + window.alphabet)))
    if units < _LEAST_UNITS:
        return
    samples = window.samples
    if steps < FULL_STEPS:
        some = np.sort(scattered(min(window.size, _QUICK_SAMPLES), window.size))
        inputs, quick = _inputs(features, some), _Network(len(features), units // 2, window)
        left_out = np.arange(len(some)) % 4 == 0
        quick.train(inputs[~left_out], samples[some[~left_out]], steps)
        cost = quick.costs(inputs[left_out], samples[some[left_out]]).mean()
        if cost > (1 - _PROMISING) * least.each[some[left_out]].mean():
            return
    inputs, network = _inputs(features, slice(None)), _Network(len(features), units, window)
    # Where there is much memory there is more to learn. Elsewhere, more passes would learn noise.
    plain = costs(Predictor(0, 1, samples), window.alphabet).sum()
    passes = _MOST_PASSES if least.total < _MUCH_MEMORY * plain else _PASSES
    network.train(inputs, samples, min(FULL_STEPS, passes * window.size // _STEP_SIZE))
    least.offer(network.costs(inputs, samples))


def _inputs(features: Sequence[Array], some: "Array | slice") -> Array:
    """Return the features of some samples as bytes, in 32nds of a standard deviation.

    Outliers, such as deep fades, are cut off.
    """
    inputs = np.empty((len(features), len(features[0][some])), np.int8)
    for row, feature in zip(inputs, features, strict=True):
        few = feature[:: len(feature) // 2**12 | 1]
        row[:] = np.rint((feature[some] - few.mean()) * (32 / (few.std() + 1e-6))).clip(-127, 127)
    return np.ascontiguousarray(inputs.T)


class _Network:
    """This network has one hidden layer of rectifiers, and a softmax over the alphabet.

    A sample is a row of the inputs, and a column in the layers.
    """

    def __init__(self, inputs: int, units: int, window: Window) -> None:
        self._draws = np.random.default_rng(0)  # Nothing secret depends on these.
        self._shapes = (units, inputs), (units, 1), (window.alphabet, units), (window.alphabet, 1)
        self._all = np.zeros(sum(rows * columns for rows, columns in self._shapes), np.float32)
        self._weights = first, _, _, last = self._parts(self._all)
        first[:] = self._draws.normal(0, inputs**-0.5, first.shape)
        last[:, 0] = np.log(np.bincount(window.samples, minlength=window.alphabet) + 0.01)

    def costs(self, inputs: Array, samples: Samples) -> Array:
        chances = np.empty(len(samples), np.float32)
        for at in range(0, len(samples), _CHUNK):
            own = samples[at : at + _CHUNK]
            every = self._forward(inputs[at : at + _CHUNK] * np.float32(1 / 32))[1]
            chances[at : at + _CHUNK] = every[own, np.arange(len(own))]
        bits: Array = -np.log2(chances.clip(1e-30))
        return bits

    def train(self, inputs: Array, samples: Samples, steps: int) -> None:
        """Train by the Adam method, at a learning rate that falls to zero."""
        mean, square, slope = np.zeros((3, len(self._all)), np.float32)
        slopes = self._parts(slope)
        for step, some in enumerate(self._draws.integers(0, len(samples), (steps, _STEP_SIZE))):
            speed = _LEARNING_RATE * (1 - step / steps) * (1 - 0.99 ** (step + 1)) ** 0.5
            self._backward(inputs.take(some, 0) * np.float32(1 / 32), samples.take(some), slopes)
            mean += 0.1 * (slope - mean)
            square += 0.01 * (slope * slope - square)
            self._all -= speed * mean / (np.sqrt(square) + 1e-6)

    def _parts(self, flat: Array) -> list[Array]:
        """Return views of a flat array as the weights and biases of both layers."""
        ends = pairwise(np.cumsum([0, *(rows * columns for rows, columns in self._shapes)]))
        return [flat[a:b].reshape(shape) for (a, b), shape in zip(ends, self._shapes, strict=True)]

    def _forward(self, inputs: Array) -> tuple[Array, Array]:
        """Return the hidden layer's outputs, and the probability of each symbol."""
        first, first_bias, second, second_bias = self._weights
        hidden = np.maximum(first @ inputs.T + first_bias, 0)
        scores = second @ hidden + second_bias
        odds = np.exp(np.maximum(scores - scores.max(axis=0), -40))  # Denormal numbers are slow.
        return hidden, odds / odds.sum(axis=0)

    def _backward(self, inputs: Array, samples: Samples, slopes: list[Array]) -> None:
        """Write the gradient of the samples' cost into `slopes`."""
        hidden, errors = self._forward(inputs)
        errors[samples, np.arange(len(samples))] -= 1
        hidden_errors = self._weights[2].T @ errors * (hidden > 0)
        slopes[0][:], slopes[1][:, 0] = hidden_errors @ inputs, hidden_errors.sum(axis=1)
        slopes[2][:], slopes[3][:, 0] = errors @ hidden.T, errors.sum(axis=1)
