"""The choice of a plan, or the reason why there is none."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil, isfinite, sqrt
from typing import Any, Literal

from dyadkey.assess.diagnosis import why_unusable
from dyadkey.assess.eve import granted, measure_eve, strongest
from dyadkey.assess.files import FileReading, InputFile
from dyadkey.assess.forecast import (
    Forecast,
    by_hashing,
    equivocation_of,
    estimated,
    joint_of,
    symbol_entropy,
)
from dyadkey.assess.memory import FinePast, Memory, against_independence, find_memory
from dyadkey.assess.quantisers import quantisations
from dyadkey.assess.recordings import Recordings, mutual_information, paired
from dyadkey.assess.slips import slips
from dyadkey.assess.transforms import TransformedSignal, signals
from dyadkey.protocol.accounting import COMMIT_BITS
from dyadkey.protocol.errors import InputError
from dyadkey.protocol.plan import Draft, Predictors
from dyadkey.protocol.sizing import WORTH_GATHERING

LEAST_ROWS = 2048  # counted in values, where rows are wide
_KEY_BITS = 256
_LEAST_RATE = 0.01  # bits a symbol
_NOISE = 4.5  # over √symbols: about three standard errors of a forecast
_FINALISTS, _TRIED = 4, 3
_EXACTNESS = 0.98  # `hashed` under `iid` needs no ε, and so wins a near tie
_SIMPLICITY = 0.97  # and so do the values as they are


@dataclass(frozen=True)
class Assertions:
    """What the user states about the source, because no recording can show it."""

    static: bool | None = None
    assume: Literal["bounded", "iid"] | None = None
    eve_bits: float | None = None
    """The bits that Eve may know of each value that is read."""
    secret: tuple[str, ...] = ()
    """Columns that Eve does not know, although both sides have them."""


@dataclass(frozen=True, repr=False)
class Assessment:
    """The result of `assess`. The plan file, the JSON, the text and the page all come from it."""

    calibration: Recordings
    """The rows that were judged."""
    assertions: Assertions
    refusal: str = ""
    """The reason why there is no plan. It is empty if there is one."""
    rows_needed: int | None = None
    """How many more rows to record, if the refusal is for too little data."""
    memory: Memory | None = None
    forecast: Forecast | None = None
    """The best candidate for a plan, even if it was refused."""

    # `judge` sees only rows. `examine` adds what follows, from the files.
    readings: Sequence[FileReading] = ()
    shared_rows: int = 0
    """The number of rows that all files have, including those after the calibration."""
    warnings: Sequence[str] = ()
    better_files: list[InputFile] | None = None
    """The same files with other flags, under which they would do better."""

    @cached_property
    def plan(self) -> Draft | None:
        if self.refusal or self.forecast is None:
            return None
        least = self.forecast.samples_for(3 * COMMIT_BITS)
        gather = self.forecast.samples_for(WORTH_GATHERING)
        return self.forecast.draft.model_copy(update={"min_batch": least, "gather": gather})

    @cached_property
    def mutual_information(self) -> float | None:
        return mutual_information(self.calibration) if len(self.calibration) else None

    @property
    def samples_for_first_key(self) -> int:
        """Return how many values Alice must read for one key. There must be a plan."""
        assert self.plan and self.forecast
        symbols = max(self.plan.min_batch or 0, self.forecast.samples_for(_KEY_BITS))
        return ceil(symbols / self.forecast.data.signal.symbols_a_value)


def judge(recordings: Recordings, assertions: Assertions) -> Assessment:
    """Choose the plan that gives the most key from these rows, or say why none would give any."""
    assume, eve_bits = assertions.assume, assertions.eve_bits
    assessment = partial(Assessment, recordings, assertions)
    _check_options(recordings, assume, eve_bits)
    if reason := why_unusable(recordings):
        return assessment(reason)
    if recordings.samples < LEAST_ROWS:
        return _too_little(assessment(), LEAST_ROWS, "to test a source")
    if recordings.eve is not None and slips(*paired(Recordings(recordings.alice, recordings.eve))):
        return assessment(
            "Eve's recording slips against Alice's, so what she knows cannot be measured. "
            "Resample it, or align the rows with --index"
        )
    if not (found := signals(recordings, transforms=assume != "iid")):
        return assessment(
            "the rows cannot be used as they are, and no transform suits them. Give both sides "
            "whole rows of the same width, with --column, and at least 100 of them"
        )
    if assume == "iid" and (signs := against_independence(found[0])):
        return assessment(f"the samples are not independent: {'; '.join(signs)}. Omit --assume iid")

    fields: dict[str, Any] = {"assumption": assume or "bounded", "static": bool(assertions.static)}
    if max(recordings.alice.ndim, recordings.bob.ndim) > 1:
        fields["width"] = recordings.width
    if recordings.public is not None:
        fields["public"] = recordings.public[:1].size
    forecast, memory = _best([_Search(signal, fields, eve_bits) for signal in found])
    return _unless_unsure(assessment(memory=memory, forecast=forecast))


def _check_options(recordings: Recordings, assume: str | None, eve_bits: float | None) -> None:
    if assume not in (None, "bounded", "iid"):
        raise InputError("--assume takes iid or bounded")
    if assume == "iid" and recordings.public is not None:
        raise InputError("--public needs the predictors of `bounded`: omit --assume iid")
    if recordings.public is not None and recordings.public[:1].size > 16:
        raise InputError("--public takes at most 16 columns")
    if eve_bits is not None and not (isfinite(eve_bits) and eve_bits >= 0):
        raise InputError("--eve-bits must be a number of bits from 0 up")


class _Search:
    """The plans for one transform: all of them roughly, and then any one of them in full."""

    def __init__(
        self, signal: TransformedSignal, fields: dict[str, Any], eve_bits: float | None
    ) -> None:
        self.signal, self.memory = signal, find_memory(signal.alice, signal.source.public)
        lags = tuple(self.memory.lags)
        self._fields = fields | {"transform": signal.transform, "predictors": Predictors(lags=lags)}
        self._past = FinePast(signal, lags) if fields["assumption"] == "bounded" else None
        self._eve_bits = eve_bits

    def rough(self) -> Iterator[Forecast]:
        for data in quantisations(self.signal):
            draft = Draft(
                scheme="correlated",
                alphabet=data.alphabet,
                joint=tuple(joint_of(*data.pairs())),
                quantiser=data.quantiser,
                eve=granted(self._eve_bits / self.signal.symbols_a_value, data)
                if self._eve_bits
                else None,
                **self._fields,
            )
            cost = self._past.cost(data.x, data.alphabet) if self._past else symbol_entropy(data)
            yield Forecast(draft, data, cost, equivocation_of(data))

    def in_full(self, forecast: Forecast) -> Forecast:
        if self._past:
            forecast = estimated(forecast)
        if self._past and forecast.data.quantiser:
            margin = self._past.margin(forecast.data.x, forecast.data.alphabet, forecast.cost)
            predictors = forecast.draft.predictors.model_copy(update={"margin": margin})
            forecast = _with(forecast, predictors=predictors)
        return forecast


def _best(searches: list[_Search]) -> tuple[Forecast, Memory]:
    options = [(option, search) for search in searches for option in search.rough()]
    options.sort(key=lambda pair: -_merit(pair[0]))
    # Rounding may only seem to do better than symbols as they are, by hiding what they show.
    finalists = [
        search.in_full(option)
        for place, (option, search) in enumerate(options)
        if place < _FINALISTS or option.data.quantiser is None
    ]
    leading = sorted(finalists, key=_merit)[-_TRIED:]
    best = max((_against_eve(option).tried() for option in leading), key=_merit)
    for option in finalists:
        needed = best.rate * (_EXACTNESS if option.draft.assumption == "iid" else 1)
        if option.data.quantiser is None and (hashing := by_hashing(option)).rate >= needed > 0:
            best = hashing if (hashing := _against_eve(hashing)).rate >= needed else best
    return best, next(each.memory for each in searches if each.signal is best.data.signal)


def _merit(forecast: Forecast) -> float:
    """A plan that yields nothing is not better for yielding it more rarely."""
    if forecast.symbol_rate < _LEAST_RATE:
        return min(0, forecast.symbol_rate) - bool(forecast.draft.transform)
    return forecast.rate * (_SIMPLICITY if forecast.draft.transform else 1)


def _against_eve(forecast: Forecast) -> Forecast:
    if forecast.data.signal.source.eve is None:
        return forecast
    stated = [forecast.draft.eve] if forecast.draft.eve else []
    return _with(forecast, eve=strongest(measure_eve(forecast), *stated))


def _with(forecast: Forecast, **fields: object) -> Forecast:
    return replace(forecast, draft=forecast.draft.model_copy(update=fields))


def _unless_unsure(assessment: Assessment) -> Assessment:
    forecast, memory = assessment.forecast, assessment.memory
    assert forecast and memory
    rate, symbols = forecast.symbol_rate, len(forecast.data.x)
    if rate < _LEAST_RATE:
        return replace(assessment, refusal=f"no secret is left: {_why_nothing(forecast)}")
    if memory.repetitive and rate < _possibly_missed(forecast):
        refusal = (
            f"no secret is sure: the signal is largely periodic, and the {forecast.rate:.2f} bits "
            "a sample that seem to be left may be a part of the pattern that the predictors miss"
        )
        return replace(assessment, refusal=refusal)
    if rate < _NOISE / sqrt(symbols):
        needed = ceil((_NOISE / rate) ** 2 * assessment.calibration.samples / symbols)
        return _too_little(assessment, needed, "to tell so low a key rate from none")
    return assessment


def _possibly_missed(forecast: Forecast) -> float:
    """The more of a pattern the predictors have found, the more they may have missed."""
    return 0.15 * (symbol_entropy(forecast.data) - forecast.cost) + 0.05 * forecast.cost


def _too_little(assessment: Assessment, needed: int, purpose: str) -> Assessment:
    recordings = assessment.calibration
    more = needed - recordings.samples
    refusal = (
        f"too little data: it takes {needed:,} samples {purpose}, and the recordings share "
        f"{recordings.samples:,}. Record at least {more:,} more. Keys then need further samples, "
        "as calibration samples are never used for them"
    )
    return replace(assessment, refusal=refusal, rows_needed=ceil(more / recordings.width))


def _why_nothing(forecast: Forecast) -> str:
    reason = (
        f"a sample earns {forecast.credit_rate:.2f} bits that cannot be predicted, and correcting "
        f"Bob's errors discloses {forecast.disclosure_rate:.2f}"
    )
    if forecast.draft.eve:
        return f"{reason}, while Eve may know {forecast.eve_rate:.2f}"
    if forecast.cost < 0.9 * symbol_entropy(forecast.data):
        known = " and the public columns" if forecast.draft.public else ""
        return f"{reason}. What the two sides share can be foreseen from earlier samples{known}"
    return f"{reason}. The two sides' samples differ too much"
