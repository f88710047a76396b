"""Whether samples depend on earlier ones. A false alarm only costs a little yield."""

import lzma
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from dyadkey.assess.recordings import Recordings, labels
from dyadkey.protocol.entropy.credit import WINDOW, costs_under_each, least_costs
from dyadkey.protocol.entropy.lags import SHORT, centred, correlation, echoes, periodic_part
from dyadkey.protocol.entropy.linear import Window, linear_prediction, local_prediction
from dyadkey.protocol.entropy.predictors import Predictor, costs, predictors_of
from dyadkey.protocol.health.compression import views_of
from dyadkey.protocol.plan import Predictors
from dyadkey.protocol.types import Array, Samples

ENOUGH = 2**15  # samples for the tests to mean much
_STANDS_OUT = 4.5  # standard deviations
_SAVING = 14  # bits, which chance gives a code once in 16,000 times
_LINES = 80  # the energy of this many samples
_LUCK = 0.03  # the part of a sample's bits that a fit in hindsight may seem to save
_MUCH = 0.3
_LAGS = 3  # of each kind, short and long


@dataclass(frozen=True)
class Memory:
    lags: dict[int, float]
    """Alice's telling lags and their correlations, strongest first."""
    signs: list[str]
    repetitive: bool
    """Whether much of the signal is periodic."""


def find_memory(recordings: Recordings) -> Memory:
    """Bob's samples count too: they may show more clearly what both have."""
    alice, bob = (labels(values, 256) for values in (recordings.alice, recordings.bob))
    lags = _telling_lags(alice)
    signs = _signs(alice, lags)
    signs = signs or [f"at Bob's, {sign}" for sign in _signs(bob, _telling_lags(bob))]
    echo = max((abs(size) for lag, size in lags.items() if lag > SHORT), default=0)
    return Memory(lags, signs, max(echo, _periodic_share(alice)) > _MUCH)


def _periodic_share(series: Array) -> float:
    signal = centred(series)
    return float((periodic_part(signal) ** 2).mean() / signal.var())


def _telling_lags(series: Array) -> dict[int, float]:
    signal, noise = centred(series), _STANDS_OUT / len(series) ** 0.5
    sizes = [0.0, *(abs(correlation(signal, lag)) for lag in range(1, SHORT + 2))]
    peaks = [
        lag for lag in range(1, SHORT + 1) if noise < sizes[lag] >= max(sizes[lag - 1 : lag + 2])
    ]
    short = sorted({*sorted(peaks, key=sizes.__getitem__)[-_LAGS:], *peaks[:1]})
    found = {lag: correlation(signal, lag) for lag in (*short, *echoes(series, _LAGS))}
    return dict(sorted(found.items(), key=lambda item: -abs(item[1])))


def _signs(series: Array, lags: dict[int, float]) -> list[str]:
    signs = []
    if lags:
        sizes = ", ".join(f"{size:.2f} at lag {lag}" for lag, size in lags.items())
        signs.append(f"samples correlate with earlier ones ({sizes})")
    if (share := _periodic_share(series)) * len(series) > _LINES:
        signs.append(f"{share:.1%} of the signal's power is periodic or drifts slowly")
    if not signs:
        whole = 0, len(series)
        views = views_of(series.astype("u1"), [whole], int(series.max()) + 1)
        saving, cause = max(code for view in views for code in view.savings(whole))
        signs += [cause] if saving > _SAVING else []
    if not signs and (_packs_well(series) or _is_foreseen(series)):
        signs.append("patterns of several earlier samples help to predict the next")
    return signs


def _packs_well(series: Array) -> bool:
    """Better than the same samples in a random order do."""
    symbols = series[:WINDOW].astype(np.uint8)
    shuffled = np.random.default_rng(0).permutation(symbols)
    own, usual = (len(lzma.compress(each.tobytes(), preset=1)) for each in (symbols, shuffled))
    return own < (1 - _LUCK) * usual - 100


def _is_foreseen(series: Array) -> bool:
    symbols = series[:WINDOW].astype(np.uint8)
    window = Window(symbols, len(symbols), int(symbols.max()) + 1, ())
    plain, *others = (float(each.mean()) for each in costs_under_each(window))
    return min(others) < plain - _LUCK * (window.alphabet - 1).bit_length()


# Rounding can hide a source's state from the predictors, who then take it for randomness.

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
