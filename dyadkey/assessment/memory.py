"""Whether samples depend on earlier ones. A false alarm only costs a little yield."""

from dataclasses import dataclass

from dyadkey.assessment.recordings import Recordings, labels
from protocol.health.compression import views_of
from protocol.secrecy.spectrum import SHORT, centred, correlation, echoes, periodic_part
from protocol.types import Array

ENOUGH = 2**15  # samples for the tests to mean much
_STANDS_OUT = 4.5  # standard deviations
_SAVING = 14  # bits, which chance gives a code once in 16,000 times
_LINES = 80  # the energy of this many samples
_LAGS = 3  # of each kind, short and long


@dataclass(frozen=True)
class Memory:
    lags: dict[int, float]
    """Alice's telling lags and their correlations, strongest first."""
    signs: list[str]


def find_memory(recordings: Recordings) -> Memory:
    """Bob's samples count too: they may show more clearly what both have."""
    alice, bob = (labels(values, 256) for values in (recordings.alice, recordings.bob))
    lags = _telling_lags(alice)
    signs = _signs(alice, lags)
    return Memory(lags, signs or [f"at Bob's, {sign}" for sign in _signs(bob, _telling_lags(bob))])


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
    signal = centred(series)
    energy = float((periodic_part(signal) ** 2).sum())
    if energy > _LINES * signal.var():
        share = energy / len(signal) / signal.var()
        signs.append(f"{share:.1%} of the signal's power is periodic or drifts slowly")
    if not signs:
        whole = 0, len(series)
        views = views_of(series.astype("u1"), [whole], int(series.max()) + 1)
        saving, cause = max(code for view in views for code in view.savings(whole))
        signs += [cause] if saving > _SAVING else []
    return signs
