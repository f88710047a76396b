"""The result of an audit. Its JSON form is what `--json` prints."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field, computed_field

AuditVerdict = Literal["pass", "fail", "incomplete"]
CheckStatus = AuditVerdict | Literal["skipped"]


class Check(BaseModel):
    name: str
    title: str
    status: CheckStatus
    summary: str
    problems: list[str]  # the first few
    problem_count: int


class Foreign(BaseModel):
    topic: str
    payload: str


class Traffic(BaseModel):
    files: int = 1
    lines: int = 0
    head: str = ""
    writer: str = ""
    first: datetime | None = None
    last: datetime | None = None
    messages: int = 0
    payload_bytes: int = 0
    resends: int = 0
    gaps: int = 0
    foreign: int = 0
    malformed: int = 0
    foreign_sample: list[Foreign] = Field(default_factory=list)


class LedgerTotals(BaseModel):
    """Bits, over the accepted batches in the log."""

    credit: int = 0
    disclosed: int = 0
    allowance: int = 0
    safety: int = 0
    reserve: int = 0
    keys: int = 0  # a count, since pairing


class Point(BaseModel):
    """Running totals."""

    time: datetime
    samples: int
    key_bits: int
    rounds: int
    failed: int


class Round(BaseModel):
    w1: str
    w2: str
    kept: bool


class Levels(BaseModel):
    meaning: str
    labels: list[str]
    observed: list[int]
    expected: list[float]
    p_value: float


class Rates(BaseModel):
    """Bits a sample."""

    theorem: int
    bound: float | None = None
    information: float | None = None
    estimated: bool = False  # from the transcript, for want of a table


class Pair(BaseModel):
    name: str
    plan: dict[str, str | int] = Field(default_factory=dict)
    key_bits: int = 0
    hybrid: bool = False
    sample_bits: int = 0
    sessions: int = 0
    samples: int = 0
    samples_committed: int = 0
    rounds: int = 0
    failed_rounds: int = 0
    batches: int = 0
    rejected_batches: int = 0
    new_keys: int = 0  # from the batches that were recounted
    recount: LedgerTotals = Field(default_factory=LedgerTotals)
    claimed: LedgerTotals = Field(default_factory=LedgerTotals)
    rates: Rates | None = None
    levels: Levels | None = None
    timeline: list[Point] = Field(default_factory=list)
    sample: list[Round] = Field(default_factory=list)


class KeyTest(BaseModel):
    name: str
    result: str
    p_value: float
    passed: bool


class Keys(BaseModel):
    count: int
    bits: int
    tests: list[KeyTest]


class AuditReport(BaseModel):
    version: Literal[1] = 1
    verdict: AuditVerdict
    reason: str
    log: str
    checks: list[Check]
    notes: list[str]
    traffic: Traffic
    pairs: list[Pair]
    keys: Keys | None

    @computed_field  # type: ignore[prop-decorator]
    @property
    def passed(self) -> bool:
        return self.verdict == "pass"


# Words and figures that the terminal and the page share.

HEADLINES = {"pass": "Audit passed", "fail": "Audit failed", "incomplete": "Audit incomplete"}


def details(check: Check) -> list[str]:
    unshown = check.problem_count - len(check.problems)
    return [*check.problems, *([f"and {unshown:,} more"] if unshown else [])]


def plan_line(pair: Pair) -> str:
    if not pair.plan:
        return "its plan is not in the log"
    template = (
        "{scheme} scheme, {assumption} assumption, alphabet {alphabet:,}, blocks of {block:,}"
    )
    return template.format(**pair.plan)


def key_rate(pair: Pair) -> float:
    return pair.new_keys * pair.key_bits / max(pair.samples, 1)


def references(pair: Pair) -> list[tuple[str, float]]:
    """The rates to set the key rate beside."""
    if pair.rates is None:
        return []
    suffix = " (estimated)" if pair.rates.estimated else ""
    named = (f"Theorem {pair.rates.theorem}", pair.rates.bound), ("I(X;Y)", pair.rates.information)
    return [(name + suffix, rate) for name, rate in named if rate is not None]


def ledger_rows(pair: Pair) -> list[tuple[str, int, int]]:
    """Each entry's name, its recount and its claim."""
    names = {
        "credit": "Credit",
        "disclosed": "Disclosed",
        "allowance": "Eve's allowance",
        "safety": "Safety margin",
        "reserve": "Reserve",
    }
    rows = [
        (f"{names[n]}, bits", getattr(pair.recount, n), getattr(pair.claimed, n)) for n in names
    ]
    return [*rows, ("Keys since pairing", pair.recount.keys, pair.claimed.keys)]
