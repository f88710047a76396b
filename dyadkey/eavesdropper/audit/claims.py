"""The auditor's own account of a pair, set against what the services claim."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

from dyadkey.eavesdropper.audit.arithmetic import recount_claim
from dyadkey.eavesdropper.audit.findings import AuditFindings
from dyadkey.eavesdropper.audit.recount import Overheard
from dyadkey.protocol.wire.messages import Account, Commit, Hello, Prepare

_CLAIM_FIELDS = ("credit", "disclosed", "allowance", "safety", "refill", "batch")


@dataclass(frozen=True)
class RecountedBatch:
    claim: Prepare
    recount: Prepare
    before: Account
    stretches: Sequence[Overheard]
    named_rounds: int | None


class Accounts:
    def __init__(self, findings: AuditFindings) -> None:
        self._findings = findings
        self._after: dict[int, Account] = {}  # so many commits; Alice may be one behind
        self._last_commit: Commit | None = None
        self.pending: RecountedBatch | None = None
        self.compared = 0

    @property
    def settled(self) -> int:
        return max(self._after, default=0)

    @property
    def account(self) -> Account:
        return self._after.get(self.settled, Account())

    @property
    def released(self) -> int:
        """Bob may have released a pending batch, and stopped before he could say so."""
        return (self.pending.recount.account if self.pending else self.account).keys

    def greet(self, alice: Hello, bob: Hello, where: str) -> None:
        if not self._after and not alice.settled:
            self._after = {0: Account(reserve=alice.account.reserve)}
        if bob.settled < self.settled:
            self._findings.fail(
                "ledger",
                f"{where}: both sides went back from commit {self.settled} to {bob.settled}, "
                "and so use one-time keys twice",
            )
            self.adopt(alice.settled, alice.account)
        elif alice.settled not in self._after:
            missed = f"the commits before number {alice.settled} are not all in the log"
            self._findings.incomplete("coverage", f"{where}: {missed}")
            self.adopt(alice.settled, alice.account)
        for side, hello in (("Alice", alice), ("Bob", bob)):
            if hello.settled in self._after:
                own = self._after[hello.settled]
                self._report(where, side, _account_difference(hello.account, own))

    def adopt(self, settled: int, account: Account) -> None:
        """Go on from a claim that the log cannot confirm."""
        self._after, self.pending = {settled: account}, None

    def prepare(
        self, claim: Prepare, heard: Sequence[Overheard], key_bits: int, share_bits: int, where: str
    ) -> None:
        def recount(first: int) -> tuple[Prepare, int | None] | None:
            outcomes = [stretch.outcome for stretch in heard[first:]]
            return recount_claim(self.settled, outcomes, self.account, key_bits, share_bits)

        def within_claim(first: int) -> bool:
            allocation = recount(first)
            return allocation is None or allocation[0].credit <= claim.credit

        first, allocation = 0, recount(0)
        if allocation and allocation[0] != claim:
            # The services drop what they have gathered when it stays short of a commit too long.
            later = bisect_left(range(len(heard)), True, key=within_claim)
            if (shorter := recount(later)) and shorter[0] == claim:
                first, allocation = later, shorter
        own, named_rounds = allocation or (_worthless(self.settled, self.account), None)
        self.pending = RecountedBatch(claim, own, self.account, heard[first:], named_rounds)
        self.compared += 1
        self._report(where, "Alice", _claim_difference(claim, own))

    def commit(self, commit: Commit, where: str) -> None:
        last, self._last_commit = self._last_commit, commit
        if last and last.batch == commit.batch and last != commit:
            problem = f"the one-time keys of commit {commit.batch} tag two different batches"
            self._findings.fail("ledger", f"{where}: {problem}")

    def settle(self, batch: RecountedBatch, accepted: bool) -> None:
        spent = self.account.model_copy(update={"reserve": self.account.reserve - 1})
        after = batch.recount.account if accepted else spent
        self._after, self.pending = {self.settled: self.account, self.settled + 1: after}, None

    def _report(self, where: str, side: str, difference: str | None) -> None:
        if difference:
            self._findings.fail("ledger", f"{where}: {side} claims {difference}")


def _worthless(batch: int, account: Account) -> Prepare:
    """The recount of a batch that does not pay for its commit."""
    return Prepare(
        batch=batch, credit=0, disclosed=0, allowance=0, safety=0, refill=0, account=account
    )


def _claim_difference(claim: Prepare, own: Prepare) -> str | None:
    differences = [
        f"{name} = {getattr(claim, name):,}, and the recount gives {getattr(own, name):,}"
        for name in _CLAIM_FIELDS
        if getattr(claim, name) != getattr(own, name)
    ]
    if differences and claim.account.keys <= own.account.keys:
        return differences[0]
    return _account_difference(claim.account, own.account)


def _account_difference(claimed: Account, own: Account) -> str | None:
    if claimed.keys > own.keys:
        return f"more keys than the ledger allows: {claimed.keys:,} against {own.keys:,}"
    for name, value in claimed:
        if value != getattr(own, name):
            return f"account.{name} = {value:,}, and the recount gives {getattr(own, name):,}"
    return None
