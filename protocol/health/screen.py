"""The health tests, run on each stretch of samples before anything about it is disclosed."""

from collections.abc import Iterator
from functools import reduce
from itertools import pairwise
from math import inf, log2
from operator import add
from typing import Literal, NamedTuple

import numpy as np

from protocol.health.codes import fitted_cost
from protocol.health.compression import TOLERANCE, Span, View, views_of
from protocol.health.lags import FAR_SPAN
from protocol.health.repeats import Repeats
from protocol.health.stuck import has_stuck_run, is_constant
from protocol.health.table_fit import TableFit
from protocol.plan import Plan
from protocol.types import Array, Role, Samples

WINDOW = 2**16
MIN_WINDOW = 64  # anything shorter is too little to judge
CODES = 64  # at least as many as are tried on one window

Test = Literal["stuck", "repeating", "far from the table", "compressible"]
Verdict = tuple[Test, str]

CONSTANT: Verdict = ("stuck", "the value never changes")
LONG_RUN: Verdict = ("stuck", "one value lasts far longer than chance allows")
COPY: Verdict = ("repeating", "the samples are an exact copy of earlier ones")
RULED_OUT: Verdict = ("far from the table", "a value occurs that has no weight in the table")
MISFIT: Verdict = ("far from the table", "the frequencies of the values differ from the table's")


class Finding(NamedTuple):
    """Samples `start` to `stop` - 1 of the stretch must not be used."""

    start: int
    stop: int
    test: Test
    detail: str


class Screen:
    """One side's tests. Keep it for the whole run, and show it each sample once, in order.

    On a source that meets its assumption, a `check` finds something with probability at most
    2^-share_bits: half of that is for repeats, and half is split over all windows and codes.
    """

    def __init__(self, plan: Plan, role: Role, memory: bytes) -> None:
        self._plan = plan
        self._alphabet = plan.alphabet_of(role)
        self._table = TableFit(plan, role) if plan.assumption == "table" else None
        self._repeats = Repeats(memory)
        self._past: Samples = np.empty(0, np.uint8)

    def check(self, samples: Samples) -> list[Finding]:
        """Findings in order of their start. Those of different tests may overlap."""
        findings = [Finding(*span, *COPY) for span in self._repeats.find(samples)]
        if len(samples) >= MIN_WINDOW:
            findings += _joined(self._judge_windows(samples))
        return sorted(findings, key=lambda finding: finding.start)

    def memory(self) -> bytes:
        """What the next `Screen` needs in order to find copies of the samples checked so far."""
        return self._repeats.memory()

    def _judge_windows(self, samples: Samples) -> list[Finding]:
        count = max(1, round(len(samples) / WINDOW))
        spans = list(pairwise(len(samples) * i // count for i in range(count + 1)))
        if self._plan.assumption == "bounded":
            return [Finding(a, b, *CONSTANT) for a, b in spans if is_constant(samples[a:b])]
        threshold = self._plan.share_bits + 1 + log2(CODES * count)
        # Short stretches are seen behind earlier ones, or a long lag would never show.
        known = np.concatenate([self._past, samples]) if len(samples) < 2 * FAR_SPAN else samples
        self._past, offset = known[-FAR_SPAN:].copy(), len(known) - len(samples)
        places = [(a + offset, b + offset) for a, b in spans]
        views = views_of(known, places, self._alphabet)
        counts = [self._table.count(samples[a:b]) if self._table else [] for a, b in spans]
        verdicts = [
            self._stuck(samples[slice(*span)], threshold)
            or self._misfit([seen], threshold)
            or self._compressible(samples[slice(*span)], views, place, threshold)
            for span, place, seen in zip(spans, places, counts, strict=True)
        ]
        # A small misfit shows only in the sum of the windows.
        passed = [seen for seen, verdict in zip(counts, verdicts, strict=True) if not verdict]
        overall = self._misfit(passed, threshold)
        return [
            Finding(*span, *verdict)
            for span, own in zip(spans, verdicts, strict=True)
            if (verdict := own or overall)
        ]

    def _stuck(self, window: Samples, threshold: float) -> Verdict | None:
        if is_constant(window):
            plausible = self._table and self._table.cost(window) < threshold
            return None if plausible else CONSTANT
        return LONG_RUN if has_stuck_run(window, self._alphabet, threshold) else None

    def _misfit(self, windows: list[list[Array]], threshold: float) -> Verdict | None:
        if not self._table or not windows:
            return None
        saving = self._table.saving([reduce(add, rows) for rows in zip(*windows, strict=True)])
        return RULED_OUT if saving == inf else MISFIT if saving >= threshold else None

    def _compressible(
        self, window: Samples, views: list[View], span: Span, threshold: float
    ) -> Verdict | None:
        saving, cause = max(code for view in views for code in view.savings(span))
        if saving >= threshold and saving > TOLERANCE * self._cost(window):
            return "compressible", cause
        return None

    def _cost(self, window: Samples) -> float:
        """The bits that the plan takes the window to hold."""
        return self._table.cost(window) if self._table else fitted_cost(np.bincount(window))


def _joined(findings: list[Finding]) -> Iterator[Finding]:
    """Neighbouring windows that fail the same test make one finding."""
    pending: Finding | None = None
    for finding in findings:
        if pending and (pending.stop, pending.test) == (finding.start, finding.test):
            pending = pending._replace(stop=finding.stop)
            continue
        if pending:
            yield pending
        pending = finding
    if pending:
        yield pending
