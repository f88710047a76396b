"""How many keys may be released, against the exact distribution of the stream's length."""

from fractions import Fraction
from math import comb

import numpy as np
import pytest

from dyadkey.protocol.accounting import COMMIT_BITS, Ledger, Outcome, allocate
from dyadkey.protocol.errors import InputError
from dyadkey.protocol.tables.table import Table
from dyadkey.protocol.wire.messages import Account
from tests.support.plans import plan_of, tiny_plan


def lengths_of(weights, rounds):
    book = Table(tiny_plan(scheme="common", assumption="table", weights=weights)).codebook
    return book.lengths(np.zeros(rounds, int), np.ones(rounds, int))


@pytest.mark.parametrize("rounds", [50, 400, 3000])
def test_the_bound_fails_less_often_than_stated_and_is_not_far_off(rounds):
    def chance_below(bits):  # each round has 1 or 2 bits, evenly
        return Fraction(sum(comb(rounds, k) for k in range(bits - rounds)), 2**rounds)

    bound = lengths_of([2, 1, 1], rounds).bound(64)
    assert chance_below(bound) <= Fraction(1, 2**64) < chance_below(bound + 2 + rounds // 80)


def test_the_bound_holds_for_lopsided_lengths():
    weights, rounds = [2**n for n in range(11, -1, -1)] + [1], 600
    one = np.array([0, *(2**n for n in range(11, 0, -1)), 2], object)
    counts = np.ones(1, object)
    bound = lengths_of(weights, rounds).bound(20)
    for _ in range(rounds):
        counts = np.convolve(counts, one)[:bound]
    assert bound > rounds and counts.sum() << 20 <= 4096**rounds


def test_the_reserve_takes_whole_rounds_that_are_sure_to_fill_it():
    lengths = lengths_of([2, 1, 1], 10_000)
    outcome = Outcome(10_000, 0, 10_000, lengths=lengths)
    claim, named = allocate(0, [outcome], Account(reserve=30), 256, 67)
    assert (claim.refill, claim.account.reserve) == (3, 32)
    assert lengths_of([2, 1, 1], named).bound(67) >= 3 * COMMIT_BITS
    assert lengths_of([2, 1, 1], named - 1).bound(67) < 3 * COMMIT_BITS
    assert claim.account.keys * 256 <= lengths_of([2, 1, 1], 10_000 - named).bound(67)
    assert claim.credit == 15_000


@pytest.mark.parametrize(("bits", "keys"), [(COMMIT_BITS + 255, None), (COMMIT_BITS + 256, 1)])
def test_a_commit_must_bring_in_more_than_it_spends(bits, keys):
    allocation = allocate(0, [Outcome(1, 0, 1, Ledger(credit=bits))], Account(reserve=32), 256, 67)
    assert (allocation and allocation.claim.account.keys) == keys


@pytest.mark.parametrize(("commits", "reserve"), [(1, None), (2, 31), (9, 32)])
def test_a_depleted_reserve_grows_with_every_commit(commits, reserve):
    outcome = Outcome(1, 0, 1, Ledger(credit=commits * COMMIT_BITS + 256))
    allocation = allocate(0, [outcome], Account(reserve=30), 256, 67)
    assert (allocation and allocation.claim.account.reserve) == reserve


@pytest.mark.parametrize(
    "plan",
    [
        {"scheme": "common", "assumption": "table", "weights": [2, 1, 1], "split": "paper"},
        {"scheme": "hashed", "assumption": "iid", "alphabet": 2, "block": 64},
        {
            "scheme": "hashed",
            "assumption": "table",
            "alphabet": 2,
            "joint": [[0, 0, 9], [1, 1, 9], [0, 1, 1]],
        },
        {
            "scheme": "correlated",
            "assumption": "iid",
            "alphabet": 2,
            "joint": [[x, y, 1] for x in (0, 1) for y in (0, 1)],
        },
    ],
)
def test_a_plan_with_a_negative_net_yield_is_refused(plan):
    with pytest.raises(InputError, match="net yield is negative"):
        plan_of(**plan)
