"""This module collects what each check finds, in bounded memory."""

from collections import Counter, defaultdict
from typing import Literal

from dyadkey.eavesdropper.report.model import Check, CheckStatus
from dyadkey.protocol.errors import printable

CheckName = Literal[
    "chain", "coverage", "messages", "samples", "ledger", "levels", "keys", "guess", "leaks"
]
CHECK_TITLES: dict[CheckName, str] = {
    "chain": "The log is unaltered",
    "coverage": "The log misses nothing",
    "messages": "Messages follow the protocol",
    "samples": "No sample is discussed twice",
    "ledger": "Claims match the recount",
    "levels": "Levels fit the plan",
    "keys": "Keys look uniform",
    "guess": "Eve guesses no better than chance",
    "leaks": "No key is in the log",
}
_PROBLEMS_SHOWN = 10
_NOTES_SHOWN = 20


class AuditFindings:
    """This counts every problem of each check, and keeps the text of the first few."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self._problems: defaultdict[tuple[CheckName, CheckStatus], list[str]] = defaultdict(list)
        self._counts: Counter[tuple[CheckName, CheckStatus]] = Counter()
        self._summaries: dict[CheckName, tuple[CheckStatus, str]] = {}

    def fail(self, name: CheckName, problem: str) -> None:
        self._add(name, "fail", problem)

    def incomplete(self, name: CheckName, problem: str) -> None:
        """Record something that the log cannot settle either way."""
        self._add(name, "incomplete", problem)

    def note(self, text: str) -> None:
        """Add a remark that does not affect the verdict. Only the first few distinct ones stay."""
        if len(self.notes) < _NOTES_SHOWN and printable(text) not in self.notes:
            self.notes.append(printable(text))

    def ran(self, name: CheckName, summary: str) -> None:
        """Record that a check ran. It passes unless a problem is recorded for it."""
        self._summaries[name] = "pass", summary

    def skipped(self, name: CheckName, why: str) -> None:
        """Record that a check did not apply. A problem that is recorded for it still counts."""
        self._summaries[name] = "skipped", why

    def has_problems(self, name: CheckName) -> bool:
        return bool(self._counts[name, "fail"] + self._counts[name, "incomplete"])

    def checks(self) -> list[Check]:
        """Return the result of each check. `ran` or `skipped` must have been called for each."""
        return [self._check(name) for name in CHECK_TITLES]

    def _check(self, name: CheckName) -> Check:
        status, summary = self._summaries[name]
        failures, doubts = self._problems[name, "fail"], self._problems[name, "incomplete"]
        if failures:
            status = "fail"
        elif doubts:
            status = "incomplete"
        return Check(
            name=name,
            title=CHECK_TITLES[name],
            status=status,
            summary=summary,
            problems=(failures + doubts)[:_PROBLEMS_SHOWN],
            problem_count=self._counts[name, "fail"] + self._counts[name, "incomplete"],
        )

    def _add(self, name: CheckName, status: CheckStatus, problem: str) -> None:
        self._counts[name, status] += 1
        if self._counts[name, status] <= _PROBLEMS_SHOWN:
            self._problems[name, status].append(printable(problem))
