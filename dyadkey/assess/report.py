"""The assessment in figures and in plain words."""

from dataclasses import dataclass, field

from dyadkey.assess.forecast import Forecast
from dyadkey.assess.memory import ENOUGH, Memory
from dyadkey.assess.recordings import Recordings, mutual_information
from dyadkey.assess.verdict import Assessment
from dyadkey.protocol.plan import Draft, Predictors

_KEY_BITS = 256


@dataclass
class Report:
    """Rates are in bits a sample."""

    samples: int
    mutual_information: float | None
    refusal: str | None
    more_samples_needed: int | None
    lags: list[int] = field(default_factory=list)
    plan: str | None = None
    scheme: str | None = None
    assumption: str | None = None
    alphabet: int | None = None
    key_bits_per_sample: float = 0.0
    credit: float | None = None
    disclosed: float | None = None
    eve_allowance: float | None = None
    samples_for_first_key: int | None = None
    reasons: dict[str, str] = field(default_factory=dict)
    """By the field of the plan that each explains."""
    stages: dict[str, float] = field(default_factory=dict)
    """What is left after each stage, in order, from the symbols' own entropy down to the key."""


def report_on(recordings: Recordings, assessment: Assessment, static: bool | None) -> Report:
    information = round(mutual_information(recordings), 4) if len(recordings) else None
    report = Report(
        len(recordings), information, assessment.refusal or None, assessment.rows_needed
    )
    if assessment.memory:
        report.lags = list(assessment.memory.lags)
        report.reasons["assumption"] = _assumption(assessment.memory, len(recordings))
    if (plan := assessment.plan) and (forecast := assessment.forecast):
        batch = forecast.batch
        report.scheme, report.assumption = plan.scheme, plan.assumption
        report.alphabet = plan.alphabet
        report.key_bits_per_sample = round(forecast.rate, 4)
        report.credit = round(forecast.credit(batch) / batch, 4)
        report.disclosed = round(forecast.disclosed(batch) / batch, 4)
        report.eve_allowance = plan.eve.mean if plan.eve else 0.0
        report.samples_for_first_key = max(plan.min_batch or 0, forecast.samples_for(_KEY_BITS))
        report.stages = {name: round(bits, 4) for name, bits in forecast.stages().items()}
        report.reasons |= {
            "scheme": _scheme(plan, forecast),
            "alphabet": _alphabet(plan),
            "min_batch": f"A batch of {plan.min_batch:,} samples brings in about four times what "
            "its commit spends. Fewer samples wait for more.",
            "static": _static(static),
            "eve": _eve(plan),
        }
    return report


def _assumption(memory: Memory, rows: int) -> str:
    bounded = "So a sample earns only what predictors cannot foresee, which is an estimate."
    if memory.signs:
        return f"The source has memory: {'; '.join(memory.signs)}. {bounded}"
    if rows < ENOUGH:
        return f"No memory shows, but it takes {ENOUGH:,} samples to rely on that. {bounded}"
    return (
        f"No test finds memory, at any lag up to {rows // 2:,}, so the samples are taken to be "
        "independent. No test can prove that."
    )


def _scheme(plan: Draft, forecast: Forecast) -> str:
    if plan.scheme == "hashed":
        return (
            f"The sides rarely differ: {forecast.matching:.1%} of blocks of {plan.block:,} match. "
            "Dropping the others loses no more than correcting them."
        )
    if plan.quantiser:
        return "The sides' values differ, so Bob corrects his with parities from Alice."
    wrong = (forecast.data.x != forecast.data.y).mean()
    return f"{wrong:.2%} of the samples differ, so Bob corrects his with parities from Alice."


def _alphabet(plan: Draft) -> str:
    if not plan.quantiser and plan.alphabet == 2:
        return "The samples are bits. If a binary file has one sample a byte, give --format bytes."
    if not plan.quantiser:
        return f"The values are used as they are: 0 to {plan.alphabet - 1}."
    margin, hidden = plan.predictors.margin, ""
    if margin > Predictors().margin:
        hidden = f" Rounding hides some memory from the predictors, so the margin is {margin:.0%}."
    return (
        f"Alice rounds to {plan.alphabet} levels, which gives the most key of those tried. "
        f"Bob keeps {plan.alphabet_of('bob')}, to help his decoder.{hidden}"
    )


def _static(static: bool | None) -> str:
    if static:
        return "The source is a fixed physical state, so a pair accepts one recording of it, ever."
    if static is None:
        return (
            "Is the source a fixed physical state, such as SRAM? It is assumed not to be. "
            "Answer with --static or --no-static."
        )
    return "The source gives new randomness at each measurement."


def _eve(plan: Draft) -> str:
    if plan.eve is None:
        return (
            "No eavesdropper is assumed: Eve sees the messages, but measures nothing herself. "
            "If she might, record from her place and give that to --eve."
        )
    return (
        f"Eve's recording tells her up to {plan.eve.mean:.3f} bits a sample, calibration error "
        "included. That is taken off the key. An Eve in a better place is not covered, "
        "nor one whose rows do not line up with Alice's."
    )
