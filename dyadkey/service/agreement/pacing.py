"""How many samples the next stretch may put at risk. Both sides come to the same number."""

import hashlib

import numpy as np

from dyadkey.protocol.accounting import FULL_RESERVE, KeyMaterial
from dyadkey.protocol.errors import PoolError
from dyadkey.protocol.plan import Plan
from dyadkey.service.pool.records import Totals

_FIRST_STRETCH = 2**18  # samples; below this, the fixed costs of a stretch begin to show
_GROWTH = 10


class SlowStart:
    """A crash loses the stretch under discussion. So after one, a stretch is at most a tenth of
    what the session has got through, until it is back at the plan's size."""

    def __init__(self, plan: Plan, interrupted: bool) -> None:
        self._first = max(_FIRST_STRETCH, plan.min_batch) if interrupted else plan.batch
        self._done = 0

    @property
    def most_samples(self) -> int:
        return max(self._first, self._done // _GROWTH)

    def record(self, samples: int) -> None:
        self._done += samples


# When a source must prove itself before the reserve pays for another commit.
#
# A probe runs the scheme, compares the result in the clear and throws it away, so it costs samples
# but no one-time key. Each commit that the reserve lacks doubles the samples that must pass. A
# source that keeps failing is therefore stopped long before the reserve is empty.

_TOLERATED = 1  # failed commits: a short hash lets a mismatch through now and then


class CommitBackoff:
    def __init__(self, plan: Plan, totals: Totals) -> None:
        if totals.reserve <= 1:
            raise PoolError(
                "too many commits have failed, and the reserve is down to its last: pair again, "
                "and start the new homes with --replaces"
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


def probe_digest(key_material: KeyMaterial) -> str:
    """This is sent in the clear, so the key material must be thrown away."""
    content = len(key_material.bits).to_bytes(8) + np.packbits(key_material.bits).tobytes()
    return hashlib.sha256(content).hexdigest()[:32]
