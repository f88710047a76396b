"""Rounding can hide a source's state from the predictors, who then take it for randomness."""

from dataclasses import replace
from math import ceil

import numpy as np

from protocol.secrecy.credit import WINDOW, least_costs
from protocol.secrecy.linear import Window, linear_prediction, local_prediction
from protocol.secrecy.predictors import Predictor, costs, predictors_of
from protocol.secrecy.terms import Predictors
from protocol.types import Array, Samples

_HARMLESS = 0.04  # a finer past always tells a little more, though nobody but Alice has it


class FinePast:
    """The predictors' contexts, taken from Alice's values before they are rounded."""

    def __init__(self, values: Array, lags: tuple[int, ...]) -> None:
        fine = _finely(values[-2 * WINDOW :])
        self._size = min(WINDOW, len(fine))
        window = Window(fine, self._size, int(fine.max()) + 1, lags)
        self._predictors = list(predictors_of(window))
        for guess in (linear_prediction(window), local_prediction(window)):
            self._predictors.append(Predictor(guess.clip(0, 255).astype(np.uint8), 256, fine))

    def margin(self, x: Samples, alphabet: int, cost: float) -> float:
        """The usual one, or one that takes away all that the fine past can foresee."""
        usual, symbols = Predictors().margin, x[-self._size :]
        contenders = (costs(replace(p, symbols=symbols), alphabet) for p in self._predictors)
        foreseen = 1 - float(least_costs(contenders, self._size).mean()) / max(cost, 1e-9)
        return usual if foreseen <= _HARMLESS else min(0.99, ceil(100 * (foreseen + usual)) / 100)


def _finely(values: Array) -> Samples:
    """Up to 256 levels. Equal steps keep a weighted sum of earlier values meaningful."""
    distinct = np.unique(values)
    if len(distinct) > 256:
        low, high = np.quantile(values, [0.001, 0.999])
        distinct = np.linspace(low, high, 255)
    return np.searchsorted(distinct, values).astype(np.uint8)
