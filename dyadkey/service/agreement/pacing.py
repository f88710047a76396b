"""Pacing limits how many samples the next stretch may put at risk. Both sides get the same
limit."""

import hashlib

import numpy as np

from dyadkey.protocol.accounting import FULL_RESERVE, KeyMaterial
from dyadkey.protocol.errors import PoolError
from dyadkey.protocol.plan import Plan
from dyadkey.service.pool.records import Totals

_FIRST_STRETCH = 2**18  # With fewer samples, the fixed costs of a stretch begin to show.
_GROWTH = 10


class SlowStart:
    """This keeps stretches short after a crash, since a crash loses the one under discussion.

    They start small, and then grow to a tenth of the samples that the session has spent, until they
    are back at the plan's size.
    """

    def __init__(self, plan: Plan, interrupted: bool) -> None:
        self._first = max(_FIRST_STRETCH, plan.min_batch) if interrupted else plan.batch
        self._done = 0

    @property
    def most_samples(self) -> int:
        return max(self._first, self._done // _GROWTH)

    def record(self, samples: int) -> None:
        self._done += samples


_TOLERATED_FAILURES = 1  # A short hash lets a mismatch through to the commit now and then.


class CommitBackoff:
    """After failed commits, a source must pass probes before the reserve pays for another commit.

    A probe runs the scheme, compares the result in the clear and throws it away, so it costs
    samples but no one-time key. Each commit that the reserve lacks doubles the samples that must
    pass. A source that keeps failing is therefore stopped long before the reserve is empty.
    """

    def __init__(self, plan: Plan, totals: Totals) -> None:
        if totals.reserve <= 1:
            raise PoolError(
                "too many commits have failed, and the reserve is down to its last: pair again, "
                "and start the new homes with --replaces"
            )
        lacking = FULL_RESERVE - totals.reserve - _TOLERATED_FAILURES
        self._required = 0
        if totals.failing and lacking > 0:
            self._required = plan.min_batch * 2 ** (lacking - 1)
        self._passed = 0
        self._longest = plan.batch
        self._step = plan.min_batch

    @property
    def active(self) -> bool:
        """Return whether the next stretch must be a probe."""
        return self._passed < self._required

    @property
    def most_samples(self) -> int:
        if not self.active:
            return self._longest
        return min(self._longest, max(self._step, self._required - self._passed))

    def record(self, samples: int, passed: bool) -> None:
        """Count a probe of so many samples. One that fails starts the count again."""
        if passed:
            self._passed += samples
        else:
            self._passed = 0
            # Longer probes get through a long run of bad samples in fewer exchanges.
            self._step = min(self._step + self._step // 4, self._longest)


def probe_digest(key_material: KeyMaterial) -> str:
    """Return a digest of the key bits. It is sent in the clear, so the bits must be thrown away."""
    content = len(key_material.bits).to_bytes(8) + np.packbits(key_material.bits).tobytes()
    return hashlib.sha256(content).hexdigest()[:32]
