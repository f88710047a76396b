"""How samples depend on earlier ones."""

import lzma
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from math import ceil

import numpy as np

from dyadkey.assess.forecast import last_stretch
from dyadkey.assess.recordings import columns_of, labels
from dyadkey.assess.transforms import TransformedSignal
from dyadkey.protocol.entropy.credit import stretch_costs
from dyadkey.protocol.entropy.lags import SHORT, centred, periodic_part, telling_lags
from dyadkey.protocol.entropy.linear import features_of, linear_prediction, local_prediction
from dyadkey.protocol.entropy.predictors import Predictor, by_context, by_guess, costs, ranks
from dyadkey.protocol.entropy.public import with_public
from dyadkey.protocol.entropy.rows import by_place, fit_rows, widths_of
from dyadkey.protocol.entropy.window import LeastCosts, Window
from dyadkey.protocol.health.codes import fitted_cost
from dyadkey.protocol.health.compression import best_saving
from dyadkey.protocol.plan import MAX_LAG, Draft, Predictors
from dyadkey.protocol.stretch import Stretch
from dyadkey.protocol.types import Array, Samples

_TESTED = 2**18  # samples
_SAVING = 14  # bits, which chance gives a code once in 16,000 times
_LINES = 80  # the energy of this many samples
_LUCK = 0.03  # the part of a sample's bits that a fit in hindsight may seem to save
_MUCH = 0.3


@dataclass(frozen=True)
class Memory:
    lags: dict[int, float]
    """Alice's telling lags and their correlations, strongest first."""
    signs: list[str]
    repetitive: bool
    """Whether much of the signal is periodic."""


def find_memory(rows: Array, public: "Array | None" = None) -> Memory:
    """What shows at a glance, beside each place's and each public label's mean.

    The predictors find much more."""
    rest = rows - rows.mean(axis=0)
    for column in () if public is None else columns_of(public).T:
        kinds = labels(column, 256)
        rest -= (np.bincount(kinds, rest.mean(axis=1)) / np.bincount(kinds).clip(1))[kinds, None]
    series = labels(rest.ravel(), 256)
    lags = {lag: size for lag, size in telling_lags(series).items() if lag <= MAX_LAG}
    signal, signs = centred(series), []
    periodic = float((periodic_part(signal) ** 2).mean() / (signal.var() or 1))
    if lags:
        sizes = ", ".join(f"{size:.2f} at lag {lag}" for lag, size in lags.items())
        signs.append(f"samples correlate with earlier ones ({sizes})")
    if periodic * len(series) > _LINES:
        signs.append(f"{periodic:.1%} of the signal's power is periodic or drifts slowly")
    echo = max((abs(size) for lag, size in lags.items() if lag > SHORT), default=0)
    return Memory(lags, signs, max(echo, periodic) > _MUCH)


def against_independence(signal: TransformedSignal) -> list[str]:
    """Bob's samples count too: they may show more clearly what both have."""
    return _signs(signal.alice) or [f"at Bob's, {sign}" for sign in _signs(signal.bob)]


def _signs(rows: Array) -> list[str]:
    if signs := find_memory(rows).signs:
        return signs
    series = labels(rows.ravel(), 256).astype(np.uint8)
    saving, cause = best_saving(series, max(2, int(series.max()) + 1))
    if saving > _SAVING:
        return [cause]
    symbols = series[:_TESTED]
    plain, bits = fitted_cost(np.bincount(symbols)) / len(symbols), int(symbols.max()).bit_length()
    foreseen = _cost(Stretch(symbols, width=rows.shape[1])) < plain - _LUCK * bits
    if foreseen or _packs_well(symbols):
        return ["patterns of several earlier samples help to predict the next"]
    return []


def _packs_well(symbols: Samples) -> bool:
    """Better than the same samples in a random order do."""
    shuffled = np.random.default_rng(0).permutation(symbols)
    own, usual = (len(lzma.compress(each.tobytes(), preset=1)) for each in (symbols, shuffled))
    return own < (1 - _LUCK) * usual - 100


def _cost(stretch: Stretch) -> float:
    alphabet = max(2, int(stretch.rows.max()) + 1, int(stretch.history.max(initial=0)) + 1)
    draft = Draft(scheme="common", assumption="bounded", alphabet=alphabet)
    return float(stretch_costs(stretch, draft).mean())


# Rounding can hide a source's state from the predictors, who then take it for randomness.

_HARMLESS = 0.04  # a finer past always tells a little more, though nobody but Alice has it


class FinePast:
    """The predictors' contexts, taken from Alice's values before they are rounded."""

    def __init__(self, signal: TransformedSignal, lags: tuple[int, ...]) -> None:
        fine = _finely(signal.alice.ravel())
        self._signal, self._stretch = signal, last_stretch(fine, signal)
        self._size, alphabet = len(self._stretch.rows), max(2, int(fine.max()) + 1)
        window = with_public(Window(fine, self._size, alphabet, lags), self._stretch, 0)
        guesses = [(linear_prediction(window.values, features_of(window)), 0.0)]
        guesses.append((local_prediction(window), 0.0))
        plain = [*by_context(window), *(Predictor(k, k.max() + 1, fine) for k in window.labels)]
        for width in widths_of(window):
            fit = fit_rows(window.values, width)
            guesses.append((fit.guess, 1.25 * fit.flattery))
            plain += by_place(window, width)
        self._predictors = [(predictor, 0.0) for predictor in plain]
        for guess, flattery in guesses:
            finest = Predictor(ranks(guess, window.bounds), alphabet + 2, fine)
            self._predictors += [
                (p, flattery) for p in (finest, *islice(by_guess(window, guess), 2))
            ]

    def cost(self, x: Samples, alphabet: int) -> float:
        """Of the rounded symbols, given the fine past."""
        least, symbols = LeastCosts(self._size), x[-self._size :]
        for predictor, flattery in self._predictors:
            least.offer(costs(replace(predictor, symbols=symbols), alphabet), flattery)
        return float(least.each.mean())

    def margin(self, x: Samples, alphabet: int, cost: float) -> float:
        """The usual one, or one that takes away all that the fine past can foresee."""
        usual = Predictors().margin
        foreseen = 1 - min(self.cost(x, alphabet), self._held) / max(cost, 1e-9)
        return usual if foreseen <= _HARMLESS else min(0.99, ceil(100 * (foreseen + usual)) / 100)

    @cached_property
    def _held(self) -> float:
        """A symbol holds no more than the values that it is made from."""
        held, signal = _cost(self._stretch), self._signal
        if signal.transform:
            rows = columns_of(signal.source.alice)[-max(1, _TESTED // signal.source.width) :]
            raw = _cost(Stretch(_finely(rows.ravel()), width=signal.source.width))
            held = min(held, raw / signal.symbols_a_value)
        return held


def _finely(values: Array) -> Samples:
    """Up to 256 levels. Equal steps keep a weighted sum of earlier values meaningful."""
    distinct = np.unique(values)
    if len(distinct) > 256:
        low, high = np.quantile(values, [0.001, 0.999])
        distinct = np.linspace(low, high, 255)
    return np.searchsorted(distinct, values).astype(np.uint8)
