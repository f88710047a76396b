"""What Eve's recording tells of Alice's symbols, beyond what the credit already leaves out."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from math import ceil

import numpy as np

from dyadkey.assess.alignment import shifts
from dyadkey.assess.recordings import labels
from dyadkey.protocol.entropy.credit import (
    WINDOW,
    costs_under_each,
    high_entropy_blocks,
    least_costs,
)
from dyadkey.protocol.entropy.lags import centred
from dyadkey.protocol.entropy.linear import Window, linear_prediction, running_mean
from dyadkey.protocol.entropy.network import network_costs
from dyadkey.protocol.entropy.predictors import (
    MAX_CELLS,
    Predictor,
    by_guess,
    classes,
    costs,
    predictors_of,
)
from dyadkey.protocol.plan import Eve
from dyadkey.protocol.types import Array, Samples

_REACH = 8  # of Eve's samples before and after each of Alice's
_GROUP = 256  # samples whose gains may hang together


def measure_eve(
    x: Samples, alphabet: int, eve: Array, lags: tuple[int, ...], bounded: bool, share_bits: int
) -> Eve:
    """If her recording gives her more at some times, the part where it gives most decides."""
    z = np.array(
        [np.roll(labels(eve, 256), -shift) for shift in dict.fromkeys([*shifts(x, eve), 0])]
    )
    parts = max(1, round(len(x) / WINDOW))
    return max(
        (
            _bound(_gains(Window(own, len(own), alphabet, lags), seen, bounded), share_bits)
            for own, seen in zip(np.array_split(x, parts), np.array_split(z, parts, 1), strict=True)
        ),
        key=lambda terms: terms.mean,
    )


def _gains(window: Window, shifted: Array, bounded: bool) -> Array:
    """For each sample that would be kept, the bits that it costs Eve less than it earns."""
    z, *echoes = shifted
    own = list(islice(costs_under_each(window), None if bounded else 1))  # the first: frequencies
    signal = centred(z)
    nearby = [np.roll(signal, step) for step in sorted(range(-_REACH, _REACH + 1), key=abs)]
    nearby += map(centred, echoes)
    nearby += [np.roll(running_mean(signal, 2 * reach), -reach) for reach in (32, 256)]
    informed = (
        costs(predictor, window.alphabet) for predictor in _informed(window, shifted, nearby)
    )
    hers = least_costs(chain(own, informed, network_costs(window, nearby)), window.size)
    earned = least_costs(own, window.size)[: window.size // _GROUP * _GROUP]
    gains: Array = (earned - hers[: len(earned)]).reshape(-1, _GROUP)
    high_entropy = high_entropy_blocks(earned, _GROUP)
    return gains[high_entropy] if high_entropy.any() else gains


def _informed(window: Window, shifted: Array, nearby: list[Array]) -> Iterator[Predictor]:
    guess = linear_prediction(window, nearby)
    yield from by_guess(window, guess)
    own = list(predictors_of(window))
    coarse = [labels(z, 4) for z in shifted[:3]]
    together = sum(4**place * each for place, each in enumerate(coarse))
    for hint in (*shifted[:3], np.asarray(together), classes(guess, 8)):
        hints = int(hint.max()) + 1
        for predictor in own:
            if predictor.count * hints * window.alphabet <= MAX_CELLS:
                contexts = predictor.contexts * hints + hint
                yield replace(predictor, contexts=contexts, count=predictor.count * hints)


def _bound(gains: Array, share_bits: int) -> Eve:
    deviation = _rounded_up(max(gains.std(), gains.sum(axis=1).std() / _GROUP**0.5))
    seen = Eve(mean=_rounded_up(gains.mean()), deviation=deviation, most=_rounded_up(gains.max()))
    # The recording may have been unlucky for her, by as much as a batch may be lucky.
    mean = seen.allowance(gains.size, share_bits) / gains.size
    return seen.model_copy(update={"mean": _rounded_up(mean)})


def _rounded_up(bits: float) -> float:
    return ceil(10_000 * max(0.0, float(bits))) / 10_000
