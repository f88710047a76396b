"""The min-entropy of samples whose distribution depends on what is public about their rows."""

from itertools import product
from math import log2

import numpy as np
import pytest

from dyadkey.protocol.conditioning import bits_told
from dyadkey.protocol.counting import min_entropy, min_entropy_given_facts
from dyadkey.protocol.entropy.public import bits_told_of_rows
from dyadkey.protocol.stretch import Stretch

COUNT = 40_000


def credit(samples, **facts):
    stretch = Stretch(samples.astype(np.uint8), **facts)
    return min_entropy_given_facts(stretch.samples, stretch, stretch.rows_of_samples())


def test_the_count_with_labels_is_that_of_all_strings_with_the_same_histograms():
    samples, labels = (
        np.array([0, 1, 2, 0, 0, 1, 1, 1, 2]),
        np.array([5, 5, 5, 5, -1, -1, 5, -1, -1]),
    )
    strings = np.array(list(product(range(3), repeat=len(samples))))
    alike = np.ones(len(strings), np.bool_)
    for part in (labels == 5, labels == -1):
        alike &= (np.sort(strings[:, part]) == np.sort(samples[part])).all(axis=1)
    # Two bits pay for the choice to split by neither the label before nor the one after.
    assert credit(samples, public=labels[:, None]) == int(log2(alike.sum())) - 2


def test_two_facts_that_each_tell_a_bit_both_count():
    generator = np.random.default_rng(1)
    bits = generator.integers(0, 2, (3, COUNT))
    timing = (bits[:2] + generator.uniform(0, 0.9, (2, COUNT))).T
    assert 0.85 * COUNT < credit([4, 2, 1] @ bits, timing=timing) < COUNT


@pytest.mark.parametrize(("bias", "told"), [(0.16, 742), (0.08, 185)])
def test_a_weak_dependence_costs_what_it_tells_and_a_histogram(bias, told):
    generator = np.random.default_rng(1)
    late = generator.integers(0, 2, COUNT)
    samples = 2 * generator.integers(0, 128, COUNT) + (
        generator.random(COUNT) < 0.5 + bias * (late - 0.5)
    )
    lost = min_entropy(np.bincount(samples)) - credit(samples, timing=late[:, None])
    assert told < lost < told + 1300  # a second histogram of 256 symbols costs that much


@pytest.mark.parametrize("seed", range(5))
def test_facts_that_tell_nothing_cost_under_a_hundredth_and_raise_no_alarm(seed):
    generator = np.random.default_rng(seed)
    samples, timing = generator.integers(0, 16, COUNT, np.uint8), generator.normal(size=(COUNT, 8))
    assert credit(samples, timing=timing) > 0.99 * 4 * COUNT
    assert bits_told(Stretch(samples, timing=timing), given_labels=True) < 10


def test_the_rows_that_the_peer_lost_are_a_fact():
    samples = np.random.default_rng(1).integers(0, 2, COUNT, np.uint8)
    shared = np.roll(samples == 0, 1) | (np.arange(COUNT) % 2 == 0)
    used = np.arange(COUNT) % 2 == 0
    assert credit(samples, used=used, shared=shared) == 0


@pytest.mark.parametrize("kind", ["plain", "opposite columns", "beside a counter", "an outlier"])
def test_what_a_label_tells_of_raw_rows_is_found(kind):
    random = np.random.default_rng(1)
    label, noise = random.integers(0, 2, 8000), random.normal(size=(8000, 2))
    values, labels = noise[:, 0] + 8 * label, label[:, None]
    if kind == "opposite columns":
        values = noise + np.outer(label, [8, -8])
    elif kind == "beside a counter":
        labels = np.c_[label, np.arange(8000)]
    elif kind == "an outlier":
        values += np.cumsum(np.convolve(noise[:, 1], np.ones(50), "same")) / 50
        values[77] = 10**6
    assert bits_told_of_rows(values, labels, None) > 2000
    assert bits_told_of_rows(values, random.permutation(labels), None) <= 0
