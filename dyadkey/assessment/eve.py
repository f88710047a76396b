"""What Eve's recording tells of Alice's symbols, beyond what the credit already leaves out."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from math import ceil

import numpy as np

from dyadkey.assessment.recordings import best_shift, labels
from protocol.secrecy.credit import WINDOW, costs_under_each, least_costs
from protocol.secrecy.linear import Window, linear_prediction, running_mean
from protocol.secrecy.network import network_costs
from protocol.secrecy.predictors import (
    MAX_CELLS,
    Predictor,
    classes,
    costs,
    linear_predictors,
    predictors_of,
)
from protocol.secrecy.spectrum import centred
from protocol.secrecy.terms import Eve
from protocol.types import Array, Samples

_REACH = 8  # of Eve's samples before and after each of Alice's
_GROUP = 256  # samples whose gains may hang together


def measure_eve(
    x: Samples, alphabet: int, eve: Array, lags: list[int], bounded: bool, share_bits: int
) -> Eve:
    """If her recording gives her more at some times, the part where it gives most decides."""
    shift = best_shift(x, eve)
    z = np.roll(labels(eve, 256), -shift)
    parts = max(1, round(len(x) / WINDOW))
    return max(
        (
            _bound(_gains(Window(own, len(own), alphabet, lags), seen, bounded), share_bits)
            for own, seen in zip(np.array_split(x, parts), np.array_split(z, parts), strict=True)
        ),
        key=lambda terms: terms.mean,
    )


def _gains(window: Window, z: Array, bounded: bool) -> Array:
    """For each sample, the bits that it costs Eve less than it earns."""
    own = list(islice(costs_under_each(window), None if bounded else 1))  # the first: frequencies
    signal = centred(z)
    nearby = [np.roll(signal, step) for step in sorted(range(-_REACH, _REACH + 1), key=abs)]
    nearby += [np.roll(running_mean(signal, 2 * reach), -reach) for reach in (32, 256)]
    informed = (costs(predictor, window.alphabet) for predictor in _informed(window, z, nearby))
    hers = least_costs(chain(own, informed, network_costs(window, nearby)), window.size)
    gains: Array = least_costs(own, window.size) - hers
    return gains


def _informed(window: Window, z: Array, nearby: list[Array]) -> Iterator[Predictor]:
    yield from linear_predictors(window, nearby)
    own = list(predictors_of(window))
    for hint in (z, labels(z, 4), classes(linear_prediction(window, nearby), 8)):
        hints = int(hint.max()) + 1
        for predictor in own:
            if predictor.count * hints * window.alphabet <= MAX_CELLS:
                contexts = predictor.contexts * hints + hint
                yield replace(predictor, contexts=contexts, count=predictor.count * hints)


def _bound(gains: Array, share_bits: int) -> Eve:
    groups = gains[: len(gains) // _GROUP * _GROUP].reshape(-1, _GROUP).sum(axis=1)
    deviation = _rounded_up(max(gains.std(), groups.std() / _GROUP**0.5))
    seen = Eve(mean=_rounded_up(gains.mean()), deviation=deviation, most=_rounded_up(gains.max()))
    # The recording may have been unlucky for her, by as much as a batch may be lucky.
    mean = seen.allowance(len(gains), share_bits) / len(gains)
    return seen.model_copy(update={"mean": _rounded_up(mean)})


def _rounded_up(bits: float) -> float:
    return ceil(10_000 * max(0.0, float(bits))) / 10_000
