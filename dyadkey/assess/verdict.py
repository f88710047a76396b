"""The choice of a plan, or the reason why there is none."""

from dataclasses import dataclass, replace
from math import ceil, sqrt

import numpy as np

from dyadkey.assess.alignment import shifts, slips
from dyadkey.assess.eve import measure_eve
from dyadkey.assess.forecast import Forecast, by_hashing, estimate, joint_of
from dyadkey.assess.memory import ENOUGH, FinePast, Memory, find_memory
from dyadkey.assess.quantisers import Quantised, quantisations
from dyadkey.assess.recordings import Recordings, are_related
from dyadkey.protocol.accounting import COMMIT_BITS
from dyadkey.protocol.plan import Draft, Predictors, entropy

LEAST_ROWS = 2048
_LEAST_RATE = 0.01
_NOISE = 4.5  # over √rows: about three standard errors of a forecast
_FINALISTS = 3
_EXACTNESS = 0.98  # `hashed` under `iid` needs no ε, and so wins a near tie


@dataclass(frozen=True)
class Assessment:
    refusal: str = ""
    rows_needed: int | None = None
    memory: Memory | None = None
    forecast: Forecast | None = None

    @property
    def plan(self) -> Draft | None:
        if self.refusal or self.forecast is None:
            return None
        least = self.forecast.samples_for(3 * COMMIT_BITS)
        return self.forecast.draft.model_copy(update={"min_batch": least})


def judge(
    recordings: Recordings, static: bool, assume: str | None = None, eve_bits: float | None = None
) -> Assessment:
    rows = len(recordings)
    if rows < LEAST_ROWS:
        return _too_little(Assessment(), rows, LEAST_ROWS, "to test a source")
    for side, values in (("Alice", recordings.alice), ("Bob", recordings.bob)):
        if values.min() == values.max():
            return Assessment(f"no correlation: {side}'s samples never change")
    if not are_related(recordings):
        return Assessment(f"no correlation: {_why_unrelated(recordings)}")
    if recordings.eve is not None and slips(recordings.alice, recordings.eve):
        return Assessment(
            "Eve's recording slips against Alice's, so what she knows cannot be measured. "
            "Resample it, or align the rows with --index"
        )

    memory = find_memory(recordings)
    forecast = _best(recordings, memory, static)
    assessment = Assessment(memory=memory, forecast=forecast)
    if forecast.rate < _LEAST_RATE:
        return replace(assessment, refusal=f"no secret is left: {_why_nothing(forecast)}")
    if memory.repetitive and forecast.rate < _possibly_missed(forecast):
        refusal = (
            f"no secret is sure: the signal is largely periodic, and the {forecast.rate:.2f} bits "
            "a sample that seem to be left may be a part of the pattern that the predictors miss"
        )
        return replace(assessment, refusal=refusal)
    if forecast.rate < _NOISE / sqrt(rows):
        needed = ceil((_NOISE / forecast.rate) ** 2)
        return _too_little(assessment, rows, needed, "to tell so low a key rate from none")
    return assessment


def _best(recordings: Recordings, memory: Memory, static: bool) -> Forecast:
    bounded = bool(memory.signs) or len(recordings) < ENOUGH
    lags = tuple(memory.lags)
    past = FinePast(recordings.alice, lags) if bounded else None

    def decoding(data: Quantised) -> Forecast:
        draft = Draft(
            scheme="correlated",
            assumption="bounded" if bounded else "iid",
            alphabet=data.alphabet,
            joint=tuple(joint_of(data)),
            static=static,
            quantiser=data.quantiser,
            predictors=Predictors(lags=lags),
        )
        if recordings.eve is not None:
            eve = measure_eve(
                data.x, data.alphabet, recordings.eve, lags, bounded, draft.share_bits
            )
            draft = draft.model_copy(update={"eve": eve})
        forecast = estimate(draft, data)
        if past and data.quantiser:
            margin = past.margin(data.x, data.alphabet, forecast.cost)
            draft = draft.model_copy(update={"predictors": Predictors(lags=lags, margin=margin)})
        return replace(forecast, draft=draft)

    options = sorted(map(decoding, quantisations(recordings)), key=lambda option: -option.rate)
    best = max((option.tried() for option in options[:_FINALISTS]), key=lambda option: option.rate)
    # Eve was measured on all samples, and may know more of those that match.
    for option in options if recordings.eve is None else ():
        if option.data.quantiser is None:
            hashing = by_hashing(option)
            if hashing.rate >= best.rate * (1 if bounded else _EXACTNESS) > 0:
                return hashing
    return best


def _possibly_missed(forecast: Forecast) -> float:
    """The more of a pattern the predictors have found, the more they may have missed."""
    return 0.15 * (_entropy(forecast) - forecast.cost) + 0.05 * forecast.cost


def _entropy(forecast: Forecast) -> float:
    return entropy(np.bincount(forecast.data.x).tolist())


def _too_little(assessment: Assessment, rows: int, needed: int, purpose: str) -> Assessment:
    refusal = (
        f"too little data: it takes {needed:,} samples {purpose}, and the recordings share "
        f"{rows:,}. Record at least {needed - rows:,} more. Keys then need further samples, "
        "as calibration samples are never used for them"
    )
    return replace(assessment, refusal=refusal, rows_needed=needed - rows)


def _why_unrelated(recordings: Recordings) -> str:
    if slips(recordings.alice, recordings.bob):
        return "the recordings slip against each other. Align the rows with --index"
    if shift := sum(shifts(recordings.alice, recordings.bob, most=1)):
        return (
            f"the recordings are out of step, as {'Bob' if shift > 0 else 'Alice'}'s has "
            f"{abs(shift):,} more samples in front. Remove those, or align the rows with --index"
        )
    return "Bob's samples say nothing about Alice's. Check the columns, and that the rows line up"


def _why_nothing(forecast: Forecast) -> str:
    batch, eve = forecast.batch, forecast.draft.eve
    reason = (
        f"a sample earns {forecast.credit(batch) / batch:.2f} bits that cannot be predicted, "
        f"and correcting Bob's errors discloses {forecast.disclosed(batch) / batch:.2f}"
    )
    if eve:
        return f"{reason}, while Eve may know {eve.mean:.2f}"
    if forecast.cost < 0.9 * _entropy(forecast):
        return f"{reason}. What the two sides share can be foreseen from earlier samples"
    return f"{reason}. The two sides' samples differ too much"
