"""A home's state at one moment, with or without its service running."""

import time
from dataclasses import dataclass

from agent.activity import Activity
from agent.pool.keys import KeyStore
from agent.pool.totals import read_totals


@dataclass(frozen=True)
class Status:
    """None of it is secret. keys_agreed = keys_available + keys_held_for_peer + keys_delivered"""

    role: str
    pair: str
    state: str
    reason: str
    """Why no keys are coming. Empty while they are."""
    key_bits: int
    samples_used: int
    keys_agreed: int
    keys_available: int
    """What this side can hand out now."""
    keys_held_for_peer: int
    """The other side's share, which this side gives only by ID."""
    keys_delivered: int
    key_rate: float
    mismatch_rate: float
    rounds: int
    failed_rounds: int
    commits: int
    failed_commits: int
    reserve: int
    """How many more commits the one-time keys can pay for."""
    seconds_since_commit: float | None
    discussion_bits: int
    ledger: dict[str, int]
    """credit = disclosed + allowance + safety + reserve + carried + keys, in bits."""
    rejected: dict[str, int]


def read_status(keys: KeyStore) -> Status:
    database, identity = keys.database, keys.identity
    with database.transaction(write=False):
        counts, totals = keys.counts(), read_totals(database)
    activity = Activity.load(database.path.parent)
    available = len(keys.available(counts))
    spent = {
        "disclosed": totals.disclosed,
        "allowance": totals.allowance,
        "safety": totals.safety,
        "reserve": totals.refilled,
        "keys": counts.agreed * identity.key_bits,
    }
    age = totals.last_commit and round(max(0.0, time.time() - totals.last_commit), 1)
    return Status(
        role=identity.role,
        pair=identity.pair,
        state=activity.state,
        reason=activity.reason,
        key_bits=identity.key_bits,
        samples_used=totals.samples,
        keys_agreed=counts.agreed,
        keys_available=available,
        keys_held_for_peer=counts.stored - available,
        keys_delivered=counts.taken + counts.fetched,
        key_rate=activity.key_rate,
        mismatch_rate=activity.mismatch_rate,
        rounds=totals.rounds,
        failed_rounds=totals.failed_rounds,
        commits=totals.commits,
        failed_commits=totals.failed_commits,
        reserve=totals.reserve,
        seconds_since_commit=age,
        discussion_bits=totals.discussion_bits,
        ledger={"credit": totals.credit, **spent, "carried": totals.credit - sum(spent.values())},
        rejected=activity.rejected,
    )
