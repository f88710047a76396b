"""Tells the log and `status` what the agreement is doing, in public figures only."""

import time
from collections import deque

from dyadkey.protocol.accounting import Outcome
from dyadkey.protocol.wire.messages import Verdict
from dyadkey.service.agreement.commits import CommitStore
from dyadkey.service.console import log
from dyadkey.service.status import Activity

_LOG_PAUSE = 2.0
_RATE_WINDOW = 30.0

_VERDICTS = {
    "keys differ": "the two sides' key bits differ, so the batch was dropped. The samples may be "
    "unrelated, out of step, or noisier than the plan allows",
    "transcripts differ": "the two sides saw different messages, so the batch was dropped. "
    "Someone may hold the link key",
}


class Reporter:
    def __init__(self, activity: Activity, store: CommitStore) -> None:
        self.activity = activity
        self.problem = ""  # why the last samples gave no key
        self._failed_test = ""
        self._store = store
        self._first_count = store.keys.counts().agreed
        self._counts = deque([(time.monotonic(), self._first_count)], maxlen=10_000)
        self._last_line = 0.0
        self._last_summary = ""

    @property
    def new_keys(self) -> int:
        return self._counts[-1][1] - self._first_count

    def key_rate(self) -> float:
        now, counts = time.monotonic(), list(self._counts)
        earlier = [entry for entry in counts if entry[0] < now - _RATE_WINDOW] or counts[:1]
        since, before = earlier[-1]
        return round((counts[-1][1] - before) / max(now - since, 1e-3), 2)

    def state(self, state: str, reason: str = "") -> None:
        if reason and (state, reason[:20]) != (self.activity.state, self.activity.reason[:20]):
            log.info(reason)
        self.activity.state, self.activity.reason = state, reason

    def waiting(self, state: str, reason: str) -> None:
        if self.problem and state == "waiting for samples":
            self.state("source failing", self.problem)
        else:
            self.state(state, reason)

    def working(self) -> None:
        self.activity.state = "source failing" if self.problem else "agreeing"
        self.activity.reason = self.problem

    def fails(self, problem: str) -> None:
        if problem[:30] != self.problem[:30] or self._may_log():
            log.warning(problem)
        self.problem = problem
        self.working()

    def screened(self, failure: str) -> None:
        self._failed_test = failure
        if failure:
            self.fails(failure)

    def discussed(self, outcome: Outcome, worth: int) -> None:
        self.activity.mismatch_rate = round(outcome.failed / max(outcome.rounds, 1), 6)
        ledger = outcome.ledger
        if outcome.failed > 0.9 * outcome.rounds and (worth < outcome.rounds):
            self.fails(
                f"the two sides' samples do not match: {outcome.failed:,} of {outcome.rounds:,} "
                "rounds failed. They are unrelated, out of step, or noisier than the plan allows"
            )
        elif not outcome.rounds:
            self.fails("the samples hold no key: they are too predictable, and were skipped")
        elif not worth:
            self.fails(
                f"the samples hold no key: their credit is {ledger.credit:,} bits, and the charges "
                f"are {ledger.credit - ledger.net:,}. The source is too dull or too noisy"
            )

    def settled(self, verdict: Verdict) -> None:
        if verdict != "accepted":
            self.fails(_VERDICTS[verdict])
            return
        self.problem = self._failed_test
        self._counts.append((time.monotonic(), self._store.keys.counts().agreed))
        self.working()
        if self._may_log():
            self.summary()

    def summary(self) -> None:
        line = f"{self._store.totals().samples:,} samples used, {self._counts[-1][1]:,} keys agreed"
        if line != self._last_summary:
            log.info(line)
        self._last_summary = line

    def _may_log(self) -> bool:
        due = time.monotonic() > self._last_line + _LOG_PAUSE
        if due:
            self._last_line = time.monotonic()
        return due
