"""The health tests: silent on sound sources, and specific on broken ones."""

import numpy as np
import pytest

from dyadkey.protocol.health.screen import Screen
from dyadkey.protocol.health.structure import structure_savings
from tests.support.hard_sources import SOURCES, register
from tests.support.plans import tiny_plan

IID = {"scheme": "common", "assumption": "iid"}


def findings(samples, alphabet=2, **plan):
    return Screen(tiny_plan(**IID | {"alphabet": alphabet} | plan), "alice").check(samples)


def draws(weights, count, seed):
    chances = np.array(weights) / sum(weights)
    return np.random.default_rng(seed).choice(len(weights), count, p=chances).astype(np.uint8)


@pytest.mark.parametrize("weights", [[1, 1], [99, 1], [2, 1, 1], [*range(1, 257)]])
@pytest.mark.parametrize("count", [600, 5000, 300_000])
def test_independent_samples_raise_no_alarm(weights, count):
    for seed in range(3):
        samples = draws(weights, count, seed)
        assert not findings(samples, len(weights))
        assert not findings(samples, len(weights), assumption="table", weights=weights)


def test_a_stuck_stretch_is_found_and_the_rest_is_spared():
    samples = draws([1, 1], 2**19, 1)
    samples[200_000:200_300] = 1
    (finding,) = findings(samples)
    assert finding.test == "stuck"
    assert finding.start <= 200_000 < finding.stop <= finding.start + 2**16


@pytest.mark.parametrize(("change", "expected"), [(0.45, []), (0.40, ["compressible"])])
def test_memory_counts_beyond_two_percent(change, expected):
    """These chains can be compressed by 0.7% and by 2.9%."""
    samples = np.bitwise_xor.accumulate(draws([1 - change, change], 2**17, 1))
    assert [finding.test for finding in findings(samples)] == expected


@pytest.mark.parametrize("period", [300, 90_001])
def test_a_noisy_repetition_is_compressible(period):
    flips = draws([19, 1], 2**19, 2)
    found = findings(np.resize(draws([1, 1], period, 1), 2**19) ^ flips)
    assert {finding.test for finding in found} == {"compressible"}
    assert found[-1].stop == 2**19


def test_a_noisy_repetition_shows_across_short_stretches():
    samples = np.resize(draws([1, 1], 50_001, 1), 80_000) ^ draws([19, 1], 80_000, 2)
    screen = Screen(tiny_plan(**IID, alphabet=2), "alice")
    found = [bool(screen.check(part)) for part in np.split(samples, 8)]
    assert found == [False] * 5 + [True] * 3


def test_a_source_far_from_its_table_is_found():
    table = {"assumption": "table", "weights": [2, 1, 1]}
    (finding,) = findings(draws([46, 27, 27], 100_000, 1), 3, **table)
    assert finding.test == "far from the table"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("PRBS23, inverted", "xor"),
        ("dense register, 2% noise", "xor"),
        ("PRBS31 as bytes", "xor"),
        ("chain of order 2 on 200", "the 2 samples before"),
        ("cells mirrored in rows of 32", "rows of 32"),
        ("cells mirrored in rows of 600", "mirror images"),
        ("pages of cells, each twice", "copies"),
    ],
)
def test_structure_that_no_short_lag_shows_is_found(name, cause):
    x = SOURCES[name](np.random.default_rng(1), 160_000).alice[32_000:]
    (finding,) = findings(x, int(x.max()) + 1)
    assert cause in finding.detail and finding.stop == len(x)


def test_a_very_noisy_mirror_image_is_found():
    x = draws([1, 1], 2**16, 1)
    (finding,) = findings(np.r_[x, x[::-1] ^ draws([7, 3], 2**16, 2)])
    assert finding[:2] == (2**16, 2**17) and "mirror" in finding.detail


def test_a_long_stretch_whose_end_fails_is_searched_throughout():
    pattern = register(np.random.default_rng(1), 14 * 2**16, (28, 31))
    screen = Screen(tiny_plan(**IID, alphabet=2), "alice")
    assert not screen.check(draws([1, 1], 2**20, 2))
    (finding,) = screen.check(np.r_[draws([1, 1], 2 * 2**16, 1), pattern])
    assert finding[:2] == (2 * 2**16, 16 * 2**16)


@pytest.mark.parametrize("weights", [[1, 1], [30, 1], [5, 2, 1], [*range(1, 41)]])
def test_codes_picked_in_hindsight_save_nothing_on_independent_samples(weights, monkeypatch):
    """Even with a width forced on them, and biased bits, of which many parities seem to hold."""
    monkeypatch.setattr("dyadkey.protocol.health.structure.find_width", lambda _: 12)
    for seed in range(5):
        codes = structure_savings(draws(weights, 9000, seed), 6000, len(weights))
        assert max(codes)[0] < 8


def test_a_constant_window_fails_unless_the_stretch_is_so_skewed_that_it_may_be_chance():
    samples = np.zeros(2**18, np.uint8)
    assert [finding[:3] for finding in findings(samples)] == [(0, 2**18, "stuck")]
    samples[2**16 :] = draws([20_000, 1], 3 * 2**16, 1)
    assert samples.any() and not findings(samples)
    samples[2**16 :] = draws([200, 1], 3 * 2**16, 1)
    assert [finding[:3] for finding in findings(samples)] == [(0, 2**16, "stuck")]
