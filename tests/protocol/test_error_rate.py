"""The error rate is counted on both sides, and a stretch beyond the plan's limit gives no key."""

import numpy as np
import pytest

from dyadkey.bob.reconciliation import count_errors
from dyadkey.eavesdropper.audit import arithmetic
from dyadkey.protocol.error_rate import error_limit, judge_errors, likeliest_symbols, most_errors
from dyadkey.protocol.reconciliation.frames import cut
from dyadkey.protocol.steps import Scheme
from tests.support.plans import draw_pairs, noisy_bits, plan_of, tiny_plan
from tests.support.steps import run_steps

EVE = {"mean": 0.01, "deviation": 0.1, "most": 1}
COUNTED = [[0, 0, 29_400], [0, 1, 600], [1, 0, 600], [1, 1, 29_400]]
QKD = {"scheme": "correlated", "assumption": "iid", "alphabet": 2, "joint": COUNTED, "eve": EVE}
# Bob has four levels, and sees the signal upside down.
FINER = {
    "joint": [[1, 0, 400], [1, 1, 90], [0, 1, 10], [0, 2, 90], [1, 2, 10], [0, 3, 400]],
    "quantiser": {"alice": [0], "bob": [-1, 0, 1]},
}
LEVELS = {
    "alphabet": 8,
    "joint": [[y + d, y, w] for y in range(5) for d, w in ((0, 10_000), (1, 8000), (2, 2000))],
    "quantiser": {"alice": [*range(7)], "bob": [*range(7)]},
}


def shown(plan, x, y):
    """Return the error rate and the key's length, after checking that the sides agree on them."""
    alice, bob, _ = run_steps(plan, x, y)
    assert alice.error_rate() == bob.error_rate()
    assert np.array_equal(alice.material.bits, bob.material.bits)
    return alice.error_rate(), len(alice.material.bits)


@pytest.mark.parametrize(
    ("changes", "limit"),
    [
        ({}, 0.022450),  # (1200 + 8 + 139) / 60,000
        ({"joint": [[0, 0, 49], [0, 1, 1], [1, 0, 1], [1, 1, 49]]}, 0.037110),  # 76 / 2048
        (
            {"joint": [[0, 1, 29_400], [0, 0, 300], [0, 0, 300], [1, 1, 600], [1, 0, 29_400]]},
            0.02245,
        ),
        ({"joint": [[0, 0, 5000], [1, 1, 5000]]}, 0.0017),
        ({"alphabet": 3}, 0.024695),
        (FINER, 0.040821),
        (LEVELS, 0.134278),  # Two levels off is an error: (410 + 8 + 82) / 4096 * 1.1
        (LEVELS | {"quantiser": None}, 0.559933),
        ({"scheme": "hashed", "joint": [[0, 1, 1], [1, 0, 1]]}, 1),
        ({"scheme": "hashed", "joint": []}, None),
        ({"max_error_rate": 0}, 0),
        ({"eve": None}, None),
    ],
)
def test_the_limit_is_stated_or_follows_from_the_joint(changes, limit):
    plan = tiny_plan(**QKD | changes)
    assert error_limit(plan) == arithmetic.highest_error_rate(plan) == limit


def test_a_limit_needs_an_allowance():
    with pytest.raises(ValueError, match="max_error_rate needs eve"):
        tiny_plan(**QKD | {"eve": None, "max_error_rate": 0})


@pytest.mark.parametrize(
    ("trials", "block", "limit", "most"),
    [(512, 1, 0.02, 35), (10**6, 1, 0.02, 20_749), (1000, 1, 0, 9), (1000, 1024, 1e-4, 155)],
)
def test_chance_may_exceed_the_limit_by_bernsteins_bound(trials, block, limit, most):
    assert most_errors(trials, block, limit) == most
    for errors in (most, most + 1):
        assert judge_errors(errors, trials, block, limit).too_high == (errors > most)
        assert arithmetic.too_many_errors(errors, trials, block, limit) == (errors > most)
    assert not judge_errors(trials, trials, block, None).too_high
    at_the_limit = np.random.default_rng(1).binomial(trials, 1 - (1 - limit) ** block, 10**5)
    assert at_the_limit.max() <= most


@pytest.mark.parametrize("assumption", ["iid", "bounded"])
@pytest.mark.parametrize("error_rate", [0.02, 0.027, 0.17])
def test_a_rise_in_the_errors_leaves_no_key(assumption, error_rate):
    x, y = noisy_bits(2**16, error_rate, 1)
    errors, bits = shown(plan_of(**QKD | {"assumption": assumption}), x, y)
    assert errors == (pytest.approx(np.mean(x != y)), 0.02245, error_rate > 0.02)
    assert bool(bits) != errors.too_high


def test_a_finer_symbol_of_bobs_stands_for_the_likeliest_of_alices():
    plan = plan_of(**QKD | FINER)
    assert likeliest_symbols(plan).tolist() == [1, 1, 0, 0]
    x, y = draw_pairs(FINER["joint"], 8192, 1)
    errors, bits = shown(plan, x, y)
    assert errors.rate == pytest.approx(np.mean(x != (y < 2))) and bits
    y[::20] = 3 - y[::20]
    assert shown(plan, x, y)[1] == 0


def test_under_a_fine_quantiser_a_near_miss_is_no_error():
    x, y = draw_pairs(LEVELS["joint"], 8192, 1)
    errors, bits = shown(plan_of(**QKD | LEVELS), x, y)
    assert errors.rate == pytest.approx(np.mean(x - y == 2)) and bits


@pytest.mark.parametrize("error_rate", [0.0002, 0.002])
def test_where_blocks_are_dropped_the_failed_rounds_show_the_rate(error_rate):
    plan = plan_of(**QKD | {"scheme": "hashed", "block": 256, "max_error_rate": 0.0003})
    errors, bits = shown(plan, *noisy_bits(2**18, error_rate, 1))
    assert errors.rate == pytest.approx(error_rate, rel=0.25)
    assert errors.too_high == (error_rate > 0.0003) != bool(bits)


@pytest.mark.parametrize("wrong", [1, 4])
def test_on_a_table_bob_counts_his_corrections_only_if_they_can_be_charged(wrong):
    def joint(weight):
        return [[x, (x + d) % 64, w] for x in range(64) for d, w in ((0, 50), (1, weight))]

    fields = {"scheme": "correlated", "assumption": "table", "alphabet": 64, "joint": joint(1)}
    x, y = draw_pairs(joint(wrong), 8192, 1)
    errors, bits = shown(tiny_plan(**fields, eve=EVE), x, y)
    assert errors.rate == pytest.approx(np.mean(x != y))
    assert errors.too_high == (wrong > 1) != bool(bits)
    assert shown(tiny_plan(**fields), x, y)[0] is None


def test_no_frame_hides_errors():
    y, same = np.zeros(2**16, np.uint8), Scheme(plan_of(**QKD))
    pilot, other = ((frame, np.zeros(frame.length, np.uint8)) for frame in cut(len(y), 1))
    pilot[1][:100], other[1][:7] = 1, 1
    assert count_errors(y, same, [pilot, other], [pilot, other]) == 107
    assert count_errors(y, same, [pilot, other], []) == 107
    assert count_errors(y, same, [pilot, other], [other]) == 107
    assert count_errors(y, same, [pilot, other], [pilot]) == 100 * len(y) // pilot[0].length
    assert count_errors(y, same, [pilot], [pilot]) == 100 + other[0].length
    assert count_errors(y, same, [], []) == len(y)
