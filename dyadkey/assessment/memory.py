"""Whether samples depend on earlier ones. A false alarm only costs a little yield."""

import lzma
from dataclasses import dataclass

import numpy as np

from dyadkey.assessment.recordings import Recordings, labels
from protocol.health.compression import views_of
from protocol.secrecy.credit import WINDOW, costs_under_each
from protocol.secrecy.linear import Window
from protocol.secrecy.spectrum import SHORT, centred, correlation, echoes, periodic_part
from protocol.types import Array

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
