"""The credit under `bounded` stays below what a source really holds, and near it."""

from math import comb, log2

import numpy as np
import pytest

from dyadkey.protocol.entropy.credit import credit, stretch_costs
from dyadkey.protocol.plan import Draft, Eve, Predictors
from dyadkey.protocol.stretch import Stretch

COUNT = 200_000
NO_HISTORY = np.empty(0, np.uint8)


def h(p):
    return -p * np.log2(p) - (1 - p) * np.log2(1 - p)


def coins(chance, seed=1):
    return (np.random.default_rng(seed).random(COUNT) < chance).astype(np.uint8)


def sample_costs(history, samples, alphabet):
    plan = Draft(scheme="common", assumption="bounded", alphabet=alphabet)
    return stretch_costs(Stretch(samples, history=history), plan)


def earned(samples, alphabet=2, history=NO_HISTORY):
    costs = sample_costs(history, samples, alphabet)
    return credit(float(costs.sum()), Predictors(), 67) / len(samples)


def echo(lag):
    samples = np.resize(coins(0.1), (COUNT // lag, lag))
    samples[0] = coins(0.5, 2)[:lag]
    return np.bitwise_xor.accumulate(samples).ravel()


def parity_chain():
    """Each bit is the xor of the two before it, or not: no single lag correlates."""
    samples = coins(0.1)
    for i in range(2, COUNT):
        samples[i] ^= samples[i - 1] ^ samples[i - 2]
    return samples


WAVE = 0.5 + 0.45 * np.sin(np.arange(COUNT) / 2.71)
DRIFT = 0.5 + 0.45 * np.sin(np.arange(COUNT) / 2000)
SOURCES = {
    "fair": (lambda: coins(0.5), 1),
    "biased": (lambda: coins(0.1), h(0.1)),
    "markov": (lambda: np.bitwise_xor.accumulate(coins(0.2)), h(0.2)),
    "parity": (parity_chain, h(0.1)),
    "long lag": (lambda: echo(1000), h(0.1) + 0.003),
    "wave": (lambda: coins(WAVE), h(WAVE).mean()),
    "drift": (lambda: coins(DRIFT), h(DRIFT).mean()),
    "pattern": (lambda: np.resize(coins(0.5, 2)[:997], COUNT) ^ coins(0.05), h(0.05)),
}


@pytest.mark.parametrize("name", SOURCES)
def test_the_credit_is_just_below_the_entropy_rate(name):
    make, rate = SOURCES[name]
    least = 0.6 if name == "long lag" else 0.9  # a strong echo passes for spectral lines too
    assert least * rate < earned(make()) < rate


def test_a_random_walk_on_a_wide_alphabet_earns_only_its_steps():
    steps = np.random.default_rng(1).integers(-1, 2, COUNT)
    assert 1.4 < earned((np.cumsum(steps) % 256).astype(np.uint8), 256) < log2(3)


def test_memory_that_is_not_linear_is_found():
    """The sign of a product of two earlier samples decides the half that a sample is in."""
    draws = np.random.default_rng(1).integers(0, 16, COUNT, np.uint8)
    samples = draws.copy()
    for i in range(20, COUNT):
        samples[i] = draws[i] % 8 + 8 * ((samples[i - 7] % 8 > 3) ^ (samples[i - 20] > 7))
    assert earned(samples, 16) < 3.75


def test_earlier_batches_count_as_known():
    first = coins(0.5)
    again = first[:50_000] ^ coins(0.05, 2)[:50_000]
    assert earned(again) > 0.9
    assert earned(again, history=first) < h(0.05)


def test_the_first_period_earns_no_more_than_the_second():
    samples = np.resize(coins(0.5, 2)[:50_000], 100_000) ^ coins(0.01)[:100_000]
    assert earned(samples) < h(0.02)


def test_a_stall_earns_nothing():
    samples = np.random.default_rng(1).integers(0, 8, 20_000, np.uint8)
    samples[5000:5069] = 3
    costs = sample_costs(NO_HISTORY, samples, 8)
    assert not costs[5000:5069].any() and costs[:4990].all()


@pytest.mark.parametrize("count", [1, 2, 255, 600])
def test_short_and_constant_stretches_earn_nothing(count):
    assert earned(np.zeros(count, np.uint8)) == 0


@pytest.mark.parametrize("count", [200, 3000])
def test_eve_exceeds_her_allowance_less_often_than_epsilon(count):
    """Exactly, for an Eve who misreads one fair bit in four."""
    right, wrong = log2(1.5), -1
    eve = Eve(mean=0.1888, deviation=0.6864, most=right)
    allowance = eve.allowance(count, 67)
    lucky = [k for k in range(count + 1) if k * right + (count - k) * wrong > allowance]
    assert sum(comb(count, k) * 3**k for k in lucky) << 67 <= 4**count
    assert allowance < count * eve.mean + 10 * count**0.5
