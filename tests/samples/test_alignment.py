"""Which rows two or three recordings have in common. The values are the truth to check against."""

import numpy as np
import pytest

from dyadkey.protocol.errors import InputError
from dyadkey.samples.alignment import Timeline, align
from dyadkey.samples.types import Rows

COUNT = 8000
EVENTS = np.arange(COUNT)


def check(indices, timed=False, heard=(EVENTS >= 0,) * 2, least=1.0, width=1, loss=0.05):
    generator = np.random.default_rng(1)
    source = generator.normal(size=(COUNT, width)).squeeze()
    events = [np.flatnonzero(side & (generator.random(COUNT) > loss)) for side in heard]
    recordings = [
        Rows((source + generator.normal(0, 0.5, source.shape))[seen], index[seen], timed=timed)
        for index, seen in zip(indices, events, strict=True)
    ]
    alignment = align(recordings)
    alice, bob = (seen[rows] for seen, rows in zip(events, alignment.rows, strict=True))
    assert alice.tolist() == bob.tolist()
    assert len(alice) >= least * len(np.intersect1d(*events))
    return alignment, alice


def clock(seed, late=0):
    jitter = np.random.default_rng(seed).integers(-5000, 5000, COUNT)
    return 1_900_000_000_000_000 + 100_000 * EVENTS + late + jitter


@pytest.mark.parametrize("modulus", [16, 256, 1000, 4096, 32_768])
def test_counters_that_wrap_give_the_true_gaps(modulus):
    alignment, events = check([(EVENTS + modulus - 2600) % modulus] * 2, least=0.998)
    assert np.diff(alignment.index).tolist() == np.diff(events).tolist()


def test_times_are_matched_to_the_nearest():
    alignment, events = check([clock(1), clock(2, late=30_000)], timed=True)
    assert np.diff(alignment.index).tolist() == np.diff(events).tolist()


def test_a_time_is_paired_once_and_only_within_half_the_usual_gap():
    alice, bob = np.array([0, 100, 200, 300, 400, 410]), np.array([49, 150, 250, 350, 407])
    assert [rows.tolist() for rows in Timeline(alice, bob, True).pairs(0)] == [[0, 5], [0, 4]]


@pytest.mark.parametrize("width", [1, 40])
@pytest.mark.parametrize("late", [0, 1])
def test_a_side_that_starts_many_laps_late_is_found(late, width):
    check(
        [EVENTS % 256] * 2, heard=[3000 * (side == late) <= EVENTS for side in (0, 1)], width=width
    )


def test_a_counter_that_restarts_on_both_sides():
    check([np.where(EVENTS < 3000, EVENTS + 500_000, EVENTS - 3000)] * 2)


@pytest.mark.parametrize("step", [-3600, -500, 3600])
def test_a_clock_that_steps_on_one_side(step):
    check([clock(1), clock(2) + step * 10**6 * (EVENTS >= 3000)], timed=True, least=0.99)


def test_clocks_in_different_time_zones():
    check([clock(1), clock(2, late=7200 * 10**6)], timed=True)


def test_indices_at_the_ends_of_their_range():
    check([np.where(EVENTS < 4000, 2**63 - 1 - COUNT + EVENTS, EVENTS + -(2**63))] * 2)


def test_unrelated_rows_are_not_forced_together():
    noise = np.random.default_rng(1).normal(size=(2, COUNT)).cumsum(axis=1)
    assert not len(align([Rows(noise[0], EVENTS), Rows(noise[1], EVENTS + 10**6)]).rows[0])


def test_lost_readings_and_unequal_labels_are_dropped_by_both():
    values = np.arange(6)
    alice = Rows(values, missing=values == 1, match=np.array([0, 0, 0, 1, 1, 1]))
    bob = Rows(values[:5], missing=values[:5] == 4, match=np.array([0, 0, 1, 1, 1]))
    alignment = align([alice, bob])
    assert [rows.tolist() for rows in alignment.rows] == [[0, 3], [0, 3]]
    assert (alignment.index.tolist(), alignment.unshared.tolist()) == ([0, 3], [2, 4])
    with pytest.raises(InputError, match="--match"):
        align([alice, Rows(values)])


def test_three_recordings():
    indices = [1, 2, 3, 5, 4], [2, 3, 4, 5], [1, 2, 4]
    alignment = align([Rows(np.zeros(len(index)), np.array(index)) for index in indices])
    assert [rows.tolist() for rows in alignment.rows] == [[1, 4], [0, 2], [1, 2]]
    with pytest.raises(InputError, match="--index"):
        align([Rows(np.zeros(3), np.arange(3)), Rows(np.zeros(3))])
