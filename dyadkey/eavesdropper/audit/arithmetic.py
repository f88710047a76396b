"""This is the audit's own arithmetic, written from docs/security.md.

It repeats the charges and limits of `protocol/` on purpose, in the plainest way and without
calling them, so that a mistake in the services is not made here too.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from fractions import Fraction
from math import ceil, floor, isqrt

import numpy as np
from gmpy2 import comb

from dyadkey.protocol.accounting import Ledger, Outcome
from dyadkey.protocol.plan import Eve, Plan
from dyadkey.protocol.types import Mask
from dyadkey.protocol.wire.messages import Account, Prepare

_BITS_PER_COMMIT = 768  # A commit spends this many bits of one-time keys.
_FULL_RESERVE = 32  # A full reserve pays for this many commits.
_PARTS_PER_BIT = 65536  # Means and variances are whole numbers of these parts of a bit.
_LN_2 = Fraction(710, 1024)


def sure_length(mean: int, variance: int, least: int, risk_bits: int) -> int:
    """Return a length in bits that a key reaches, except with probability 2^-risk_bits."""
    deviation = isqrt(int(2 * variance * _PARTS_PER_BIT * risk_bits * _LN_2)) + 1
    return max(least, (mean - deviation) // _PARTS_PER_BIT)


def sure_bits(outcome: Outcome, risk_bits: int) -> int:
    """Return the key bits that an extracting step gave: their number if that is public, and
    otherwise a lower bound."""
    if outcome.lengths is None:
        return outcome.ledger.credit
    mean, variance, least = outcome.lengths.moments.sum(axis=0, dtype=np.int64).tolist()
    return sure_length(mean, variance, least, risk_bits)


def eves_allowance(eve: Eve, discussed: int, kept: int, risk_bits: int, protocol: int) -> int:
    """Return the bits to take off the key for what Eve may know from her own measurements.

    This is Bernstein's bound over the discussed samples, but no more than she could know about the
    kept ones. Protocol 1 took the bound over the kept samples only.
    """
    samples = kept if protocol == 1 else discussed
    risk_nats = risk_bits * _LN_2
    spread = isqrt(ceil(2 * risk_nats * samples * Fraction(eve.deviation) ** 2)) + 1
    bernstein = ceil(samples * Fraction(eve.mean) + spread + risk_nats * Fraction(eve.most) * 2 / 3)
    return bernstein if protocol == 1 else min(bernstein, ceil(kept * Fraction(eve.most)))


def pattern_bits(flags: Mask) -> int:
    """Return the bits that it takes to name the number of set flags, and then their places."""
    return int((len(flags) + 1) * comb(len(flags), int(flags.sum())) - 1).bit_length()


def count_bits(count: int, most: int) -> int:
    """Return the bits that it takes to name a count's length, and its digits after the first."""
    return most.bit_length().bit_length() + (count // 2).bit_length()


def highest_error_rate(plan: Plan) -> float | None:
    """Return the plan's limit on the error rate, if it states one or has `eve` and `joint`."""
    if plan.max_error_rate is not None:
        return plan.max_error_rate
    if not plan.eve or not plan.joint:
        return None
    columns: defaultdict[int, defaultdict[int, int]] = defaultdict(lambda: defaultdict(int))
    for x, y, weight in plan.joint:
        columns[y][x] += weight
    misses = [0] * plan.alphabet  # This is the weight of each distance from Bob's best guess.
    for y, column in columns.items():
        guess = max((w, x) for x, w in column.items())[1] if plan.scheme == "correlated" else y
        for x, weight in column.items():
            misses[abs(x - guess)] += weight
    total, least_error = sum(misses), 1
    while plan.quantiser and plan.reconciles and 10 * sum(misses[least_error + 1 :]) >= total:
        least_error += 1
    samples = max(min(total, 4096) if plan.quantiser and plan.alphabet > 2 else total, 2048)
    errors = ceil(Fraction(sum(misses[least_error:]), total) * samples)
    limit = Fraction(errors + 9 + isqrt(16 * (errors + 4)), samples)
    if plan.quantiser or plan.alphabet > 2:
        limit += limit / 10
    return min(ceil(limit * 1_000_000), 1_000_000) / 1_000_000


def too_many_errors(errors: int, trials: int, block: int, limit: float) -> bool:
    """Return whether more of the blocks held an error than chance explains at the limit."""
    parts = 2**24
    right = floor((1 - Fraction(limit)) * parts) ** block >> 24 * (block - 1)
    mean = Fraction(trials * (parts - right), parts)
    spread = isqrt(ceil(28 * mean * Fraction(right, parts)))
    return min(errors, trials) > mean + spread + Fraction(28, 3)


def risk_bits_of(plan: Plan) -> int:
    """Return k such that 2^-k is an eighth of the plan's ε, which is the risk of each bound."""
    return plan.security_bits + 3


def amplification(
    credit: int, disclosed: int, allowance: int, hashed: int, risk_bits: int
) -> Ledger:
    """Return the ledger of privacy amplification, when it is given `hashed` bits to hash."""
    verdict_bits = 1  # Whether the keys were confirmed is public.
    announcement_bits = hashed.bit_length()  # This pays for announcing the credit.
    return Ledger(credit, disclosed + verdict_bits, allowance, 2 * risk_bits + announcement_bits)


def key_length(ledger: Ledger) -> int:
    return ledger.credit - ledger.disclosed - ledger.allowance - ledger.safety


def recount_claim(
    number: int, outcomes: Sequence[Outcome], before: Account, key_bits: int, risk_bits: int
) -> tuple[Prepare, int | None] | None:
    """Return what Alice should claim for a batch, and how many of its rounds go to the reserve.

    The number of rounds is None where lengths are public. The whole result is None if the batch
    does not pay for its commit and one key.
    """
    secret = [outcome.lengths.moments for outcome in outcomes if outcome.lengths is not None]
    if secret:
        # sums[i] holds the mean, the variance and the least length of the first i rounds.
        sums = np.vstack([np.zeros(3, np.int64), *secret]).cumsum(axis=0)

        def sure(rounds: int) -> int:
            mean, variance, least = sums[rounds].tolist()
            return sure_length(mean, variance, least, risk_bits)

        worth = sure(len(sums) - 1)
    else:
        paying = [outcome.ledger for outcome in outcomes if key_length(outcome.ledger) > 0]
        worth = sum(map(key_length, paying))

    lacking = _FULL_RESERVE - (before.reserve - 1)
    refill = min(lacking, (worth - key_bits) // _BITS_PER_COMMIT)
    if refill < min(lacking, 2):
        return None

    reserve_rounds = None
    if secret:
        reserve_rounds = _first_rounds_that_hold(sure, refill * _BITS_PER_COMMIT, len(sums) - 1)
        mean, variance, least = (sums[-1] - sums[reserve_rounds]).tolist()
        to_reserve = int(sums[reserve_rounds, 0]) // _PARTS_PER_BIT
        to_users = (before.mean + mean) // _PARTS_PER_BIT - before.mean // _PARTS_PER_BIT
        charges = {"credit": to_reserve + to_users, "disclosed": 0, "allowance": 0}
        charges["safety"] = to_reserve - refill * _BITS_PER_COMMIT
    else:
        least = worth - refill * _BITS_PER_COMMIT
        mean, variance = least * _PARTS_PER_BIT, 0
        names = "credit", "disclosed", "allowance", "safety"
        charges = {name: sum(getattr(ledger, name) for ledger in paying) for name in names}

    batches = before.batches + 1
    mean, variance, least = before.mean + mean, before.variance + variance, before.least + least
    # Batch j gets 1/(j(j+1)) of the risk, so that the bound holds for all batches at once.
    batch_risk_bits = risk_bits + (batches * (batches + 1)).bit_length()
    stream_bits = sure_length(mean, variance, least, batch_risk_bits)
    after = Account(
        batches=batches,
        reserve=before.reserve - 1 + refill,
        mean=mean,
        variance=variance,
        least=least,
        keys=max(before.keys, stream_bits // key_bits),
    )
    claim = Prepare.model_validate({"batch": number, "refill": refill, "account": after, **charges})
    return claim, reserve_rounds


def _first_rounds_that_hold(sure: Callable[[int], int], bits: int, rounds: int) -> int:
    """Return a number of leading rounds that are sure to hold `bits` key bits.

    The bound can dip when a round is added, so the search itself is part of the protocol: double
    the count until it is enough, and then halve the interval from zero.
    """
    enough = 1
    while sure(enough) < bits:
        enough = min(2 * enough, rounds)
    too_few = 0
    while too_few + 1 < enough:
        middle = (too_few + enough) // 2
        if sure(middle) < bits:
            too_few = middle
        else:
            enough = middle
    return enough
