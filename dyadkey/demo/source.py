"""The demo's source: skewed symbols, of which Bob misses some and very rarely misreads one."""

from collections import Counter
from pathlib import Path

import numpy as np

from protocol.information import entropy
from protocol.plan import Draft, Plan
from protocol.sizing import complete

SAMPLES = 400_000
DESCRIPTION = "1,023 unevenly likely symbols; Bob misses 1 in 20, and misreads 1 in a million"
_MISSED = 0


def demo_plan() -> Plan:
    joint = []
    for x in range(1, 1024):
        weight = 100_000 // (x + 30)
        joint += [
            (x, x, 949_999 * weight),
            (x, _MISSED, 50_000 * weight),
            (x, x % 1023 + 1, weight),
        ]
    fields = {"scheme": "hashed", "assumption": "table", "alphabet": 1024, "hash_bits": 2}
    return complete(Draft.model_validate({**fields, "joint": joint}))


def write_samples(plan: Plan, alice: Path, bob: Path) -> None:
    x, y, weights = np.array(plan.joint).T
    rows = np.random.default_rng().choice(len(x), SAMPLES, p=weights / weights.sum())
    np.save(alice, x[rows].astype(np.uint16))
    np.save(bob, y[rows].astype(np.uint16))


def theorem_2_bound(plan: Plan) -> float:
    """p·(H(X | X = Y) - log m - 2)"""
    equal = Counter({x: weight for x, y, weight in plan.joint if x == y})
    p = equal.total() / sum(weight for _, _, weight in plan.joint)
    return p * (entropy(equal.values()) - plan.hash_bits - 2)
