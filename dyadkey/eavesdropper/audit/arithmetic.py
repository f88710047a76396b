"""The auditor's own arithmetic, written from docs/security.md.

It repeats `protocol/accounting.py` and `amplification.py` on purpose, in the plainest way and
without calling them, so that a mistake in the services is not made here too.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from math import ceil, isqrt

import numpy as np

from dyadkey.protocol.accounting import Ledger, Outcome
from dyadkey.protocol.plan import Eve, Plan
from dyadkey.protocol.wire.messages import Account, Prepare

_COMMIT = 768  # bits of one-time keys
_FULL_RESERVE = 32
_UNIT = 65536  # means and variances are in these parts of a bit
_LN_2 = Fraction(710, 1024)


def sure_length(mean: int, variance: int, least: int, risk_bits: int) -> int:
    deviation = isqrt(int(2 * variance * _UNIT * risk_bits * _LN_2)) + 1
    return max(least, (mean - deviation) // _UNIT)


def sure_bits(outcome: Outcome, risk_bits: int) -> int:
    """Of a step that extracts key bits."""
    if outcome.lengths is None:
        return outcome.ledger.credit
    mean, variance, least = outcome.lengths.moments.sum(axis=0, dtype=np.int64).tolist()
    return sure_length(mean, variance, least, risk_bits)


def eves_allowance(eve: Eve, discussed: int, kept: int, risk_bits: int, protocol: int) -> int:
    samples, k = kept if protocol == 1 else discussed, risk_bits * _LN_2
    spread = isqrt(ceil(2 * k * samples * Fraction(eve.deviation) ** 2)) + 1
    bernstein = ceil(samples * Fraction(eve.mean) + spread + k * Fraction(eve.most) * 2 / 3)
    return bernstein if protocol == 1 else min(bernstein, ceil(kept * Fraction(eve.most)))


def risk_bits_of(plan: Plan) -> int:
    """An eighth of ε."""
    return plan.security_bits + 3


def amplification(
    credit: int, disclosed: int, allowance: int, hashed: int, risk_bits: int
) -> Ledger:
    verdict, possible_lengths = 1, hashed.bit_length()
    return Ledger(credit, disclosed + verdict, allowance, 2 * risk_bits + possible_lengths)


def key_length(ledger: Ledger) -> int:
    return ledger.credit - ledger.disclosed - ledger.allowance - ledger.safety


def recount_claim(
    number: int, outcomes: Sequence[Outcome], before: Account, key_bits: int, risk_bits: int
) -> tuple[Prepare, int | None] | None:
    """What Alice should claim, and how many rounds go to the reserve where lengths are secret.
    None if the batch does not pay for its commit."""
    secret = [outcome.lengths.moments for outcome in outcomes if outcome.lengths is not None]
    if secret:
        # sums[i]: the mean, the variance and the least length of the first i rounds
        sums = np.vstack([np.zeros(3, np.int64), *secret]).cumsum(axis=0)

        def sure(rounds: int) -> int:
            mean, variance, least = sums[rounds].tolist()
            return sure_length(mean, variance, least, risk_bits)

        worth = sure(len(sums) - 1)
    else:
        paying = [outcome.ledger for outcome in outcomes if key_length(outcome.ledger) > 0]
        worth = sum(map(key_length, paying))

    lacking = _FULL_RESERVE - (before.reserve - 1)
    refill = min(lacking, (worth - key_bits) // _COMMIT)
    if refill < min(lacking, 2):
        return None

    named = None
    if secret:
        named = _first_rounds_that_hold(sure, refill * _COMMIT, len(sums) - 1)
        mean, variance, least = (sums[-1] - sums[named]).tolist()
        to_reserve = int(sums[named, 0]) // _UNIT
        to_users = (before.mean + mean) // _UNIT - before.mean // _UNIT
        charges = {"credit": to_reserve + to_users, "disclosed": 0, "allowance": 0}
        charges["safety"] = to_reserve - refill * _COMMIT
    else:
        least = worth - refill * _COMMIT
        mean, variance = least * _UNIT, 0
        names = "credit", "disclosed", "allowance", "safety"
        charges = {name: sum(getattr(ledger, name) for ledger in paying) for name in names}

    j = before.batches + 1
    mean, variance, least = before.mean + mean, before.variance + variance, before.least + least
    stream = sure_length(mean, variance, least, risk_bits + (j * (j + 1)).bit_length())
    after = Account(
        batches=j,
        reserve=before.reserve - 1 + refill,
        mean=mean,
        variance=variance,
        least=least,
        keys=max(before.keys, stream // key_bits),
    )
    return Prepare.model_validate(
        {"batch": number, "refill": refill, "account": after, **charges}
    ), named


def _first_rounds_that_hold(sure: Callable[[int], int], bits: int, rounds: int) -> int:
    """The bound can dip when a round is added, so the search itself is part of the protocol:
    double the count until it is enough, and then halve the interval from zero."""
    enough = 1
    while sure(enough) < bits:
        enough = min(2 * enough, rounds)
    too_few = 0
    while too_few + 1 < enough:
        middle = (too_few + enough) // 2
        too_few, enough = (middle, enough) if sure(middle) < bits else (too_few, middle)
    return enough
