"""The paper's claims, by exact enumeration of the real halves."""

import random
from collections import Counter
from fractions import Fraction
from itertools import product
from math import log2

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dyadkey.protocol.amplification import Hash
from dyadkey.protocol.plan import entropy, equivocation, marginal_entropy
from dyadkey.protocol.tables.table import Table
from dyadkey.protocol.tables.table import mean_length as forecast_length
from tests.support.enumeration import LEVELS, assert_fair, error, mean_length, pairs, runs
from tests.support.plans import tiny_plan

UNLISTED = 8 * 2.0**-LEVELS  # the most that the levels beyond the enumeration can add to a mean
SKEWED = [[x, x, 3 + x * x] for x in range(9)] + [[0, 1, 4], [2, 7, 9], [8, 3, 2], [5, 9, 3]]
LOPSIDED_BITS = [[0, 0, 9], [1, 1, 4], [0, 1, 1], [1, 0, 3]]
NEIGHBOURS = [
    [x, (x + d) % 32, w * (1 + x % 3)] for x in range(32) for d, w in [(-1, 1), (0, 4), (1, 1)]
]

joints = st.integers(6, 10).flatmap(
    lambda size: st.tuples(
        st.lists(st.integers(1, 60), min_size=size, max_size=size),
        st.lists(st.tuples(*[st.integers(0, size - 1)] * 2, st.integers(1, 9)), max_size=8),
    ).map(lambda drawn: [(x, x, w) for x, w in enumerate(drawn[0])] + drawn[1])
)


def diagonal(weights):
    return [(x, x, weight) for x, weight in enumerate(weights)]


def table_plan(scheme, joint, **fields):
    alphabet = 1 + max(max(x, y) for x, y, _ in joint)
    return tiny_plan(scheme=scheme, assumption="table", alphabet=alphabet, joint=joint, **fields)


@pytest.mark.parametrize("split", ["best", "paper"])
@pytest.mark.parametrize("weights", [[1] * 6, [7, 0, 5, 3, 3, 2, 1, 9], [30, 20, 15, 12, 10, 8, 7]])
def test_theorem_1(weights, split):
    plan = tiny_plan(scheme="common", assumption="table", weights=weights, split=split)
    all_runs = list(runs(plan, diagonal(weights)))
    assert_fair(all_runs)
    assert error(all_runs) == 0
    assert mean_length(all_runs) >= entropy(weights) - 2


def test_the_opening_example_gives_one_and_a_half_bits_a_round_when_concatenated():
    plan = tiny_plan(scheme="common", assumption="table", weights=[2, 1, 1])
    all_runs = list(runs(plan, diagonal([2, 1, 1]), rounds=3))
    assert_fair(all_runs)
    assert mean_length(all_runs) == Fraction(9, 2)


def check_theorem_2(joint, hash_bits, block=1, split="best"):
    plan = table_plan("hashed", joint, hash_bits=hash_bits, block=block, split=split)
    all_runs = list(runs(plan, joint))
    equal, collisions, table = Counter(), 0, Table(plan)
    can_match = {x for x, y, _ in joint if x == y}
    for x, y, chance in pairs(joint, block):
        if (x == y).all():
            equal[x.tobytes()] += chance
        elif {*x, *y} <= can_match:
            collisions += (
                chance * (table.hash[table.symbols(x)] == table.hash[table.symbols(y)]).item()
            )
    p = sum(equal.values())
    assert error(all_runs) <= collisions == table.error <= (1 - p) / 2**hash_bits
    assert mean_length(all_runs) + UNLISTED >= p * (entropy(equal.values()) - hash_bits - 2)
    if mean_length(all_runs):
        assert_fair(all_runs)
    return mean_length(all_runs)


@pytest.mark.parametrize("split", ["best", "paper"])
@pytest.mark.parametrize("hash_bits", [0, 1])
def test_theorem_2_on_a_table(hash_bits, split):
    assert check_theorem_2(SKEWED, hash_bits, split=split) > 0


@pytest.mark.parametrize("hash_bits", [1, 2])
def test_theorem_2_on_a_product_table(hash_bits):
    assert check_theorem_2(LOPSIDED_BITS, hash_bits, block=5) > 0


@settings(max_examples=25)
@given(joints, st.integers(0, 2))
def test_theorem_2_on_random_tables(joint, hash_bits):
    check_theorem_2(joint, hash_bits)


def test_mismatches_in_two_rounds_never_cancel_in_the_confirmation():
    joint = [[0, 0, 4], [1, 1, 2], [2, 2, 1], [3, 3, 1], [0, 1, 1], [1, 0, 1], [2, 0, 1], [0, 3, 1]]
    assert_fair(runs(table_plan("hashed", joint), joint, rounds=2))


@pytest.mark.parametrize(("doubt_bits", "hash_bits"), [(10, 0), (2, 0), (2, 1), (1, 1)])
def test_theorem_3_on_a_table(doubt_bits, hash_bits):
    plan = table_plan("correlated", NEIGHBOURS, doubt_bits=doubt_bits, hash_bits=hash_bits)
    all_runs = list(runs(plan, NEIGHBOURS))
    assert_fair(all_runs)
    assert error(all_runs) <= Fraction(1, 2 ** (doubt_bits + hash_bits))
    information = marginal_entropy(plan) - equivocation(plan)
    bound = information - 2 * log2(information + 1) - hash_bits - 9.04
    assert bound <= mean_length(all_runs) <= information
    assert forecast_length(Table(plan)) == pytest.approx(float(mean_length(all_runs)), abs=0.01)


@settings(max_examples=25)
@given(joints, st.integers(1, 6))
def test_theorem_3_on_random_tables(joint, doubt_bits):
    all_runs = list(runs(table_plan("correlated", joint, doubt_bits=doubt_bits), joint))
    assert error(all_runs) <= Fraction(1, 2**doubt_bits)
    if mean_length(all_runs):
        assert_fair(all_runs)


@pytest.mark.parametrize(
    ("joint", "block", "hash_bits"),
    [
        (diagonal([7, 2]), 9, 0),
        (diagonal([5, 2, 1]), 6, 2),
        (LOPSIDED_BITS, 6, 1),
        (LOPSIDED_BITS, 6, 2),
        ([[0, 0, 3], [17, 17, 2], [255, 255, 1], [17, 255, 1], [255, 17, 2]], 5, 2),
    ],
)
def test_theorem_2_on_long_blocks_is_exact_whatever_the_distribution(joint, block, hash_bits):
    alphabet = 1 + max(x for x, _, _ in joint)
    plan = tiny_plan(
        scheme="hashed", assumption="iid", alphabet=alphabet, block=block, hash_bits=hash_bits
    )
    assert_fair(runs(plan, joint, seed=lambda size: random.Random(block).randbytes(size)))


def test_long_blocks_err_at_most_as_theorem_2_says_on_average_over_the_hash():
    joint, block, hash_bits = [[0, 0, 2], [1, 1, 2], [0, 1, 1], [1, 0, 1]], 3, 1
    plan = tiny_plan(
        scheme="hashed", assumption="iid", alphabet=2, block=block, hash_bits=hash_bits
    )
    seeds = [bytes(seed) for seed in product(range(16), [0, 5, 8])]
    errors = [error(list(runs(plan, joint, seed=lambda _, s=seed: s))) for seed in seeds]
    assert sum(errors) / len(seeds) <= (1 - Fraction(2, 3) ** block) / 2**hash_bits


def test_the_amplifying_hash_is_strongly_universal():
    """With the leftover hash lemma, this is what makes amplified keys uniform within ε."""
    hashes = [Hash(bytes(seed), 4, 2) for seed in product(range(64), repeat=2)]
    values = np.array([[int(h(x)) for x in range(16)] for h in hashes])
    for x, other in product(range(16), repeat=2):
        if x != other:
            assert np.bincount(4 * values[:, x] + values[:, other]).tolist() == [256] * 16
