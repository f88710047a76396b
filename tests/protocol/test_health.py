"""The health tests: silent on sound sources, and specific on broken ones."""

import numpy as np
import pytest

from dyadkey.protocol.health.resemblance import REFERENCE_LENGTH, ReferenceSamples, resembles
from dyadkey.protocol.health.screen import Screen
from tests.support.plans import noisy_bits, tiny_plan

IID = {"scheme": "common", "assumption": "iid"}


def findings(samples, alphabet=2, **plan):
    return Screen(tiny_plan(**IID | {"alphabet": alphabet} | plan), "alice", b"").check(samples)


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
    screen = Screen(tiny_plan(**IID, alphabet=2), "alice", b"")
    found = [bool(screen.check(part)) for part in np.split(samples, 8)]
    assert found == [False] * 5 + [True] * 3


def test_a_copy_is_found_after_a_restart():
    plan, samples = tiny_plan(**IID, alphabet=2), draws([1, 1], 200_000, 1)
    first = Screen(plan, "alice", b"")
    assert not first.check(samples[:100_000])
    later = np.concatenate([samples[100_000:], samples[20_000:30_000]])
    (finding,) = Screen(plan, "alice", first.memory()).check(later)
    assert (finding.test, finding.stop) == ("repeating", 110_000)
    assert 98_000 < finding.start <= 100_000


def test_a_source_far_from_its_table_is_found():
    table = {"assumption": "table", "weights": [2, 1, 1]}
    (finding,) = findings(draws([46, 27, 27], 100_000, 1), 3, **table)
    assert finding.test == "far from the table"


@pytest.mark.parametrize(
    ("error_rate", "shift", "expected"), [(0.05, 0, True), (0.15, 777, True), (0.5, 0, False)]
)
def test_a_second_read_out_resembles_the_first(error_rate, shift, expected):
    first, second = noisy_bits(20_000, error_rate, 1)
    references = [ReferenceSamples(at, first[at : at + REFERENCE_LENGTH]) for at in (0, 4096)]
    assert resembles(references, second[shift:], 0, 67) == expected
