"""When a source must prove itself before the reserve pays for another commit.

A probe runs the scheme, compares the result in the clear and throws it away, so it costs samples
but no one-time key. Each commit that the reserve lacks doubles the samples that must pass. A source
that keeps failing is therefore stopped long before the reserve is empty.
"""

from agent.pool.totals import Totals
from protocol.accounting.ledger import FULL_RESERVE
from protocol.errors import PoolError
from protocol.plan import Plan

_TOLERATED = 1  # failed commits: a short hash lets a mismatch through now and then


class Probation:
    def __init__(self, plan: Plan, totals: Totals) -> None:
        if totals.reserve <= 1:
            raise PoolError(
                "too many commits have failed, and the reserve is down to its last: pair again"
            )
        lacking = FULL_RESERVE - totals.reserve - _TOLERATED
        self._required = plan.min_batch << lacking - 1 if totals.failing and lacking > 0 else 0
        self._passed = 0
        self._batch = plan.batch
        self._step = plan.min_batch

    @property
    def active(self) -> bool:
        return self._passed < self._required

    @property
    def most_samples(self) -> int:
        if not self.active:
            return self._batch
        return min(self._batch, max(self._step, self._required - self._passed))

    def record(self, samples: int, passed: bool) -> None:
        self._passed = self._passed + samples if passed else 0
        if not passed:  # get through a long bad stretch in few exchanges
            self._step = min(self._step + self._step // 4, self._batch)
