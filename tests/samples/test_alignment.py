"""Which rows two or three recordings have in common. The values are the truth to check against."""

import numpy as np
import pytest

from dyadkey.protocol.errors import InputError
from dyadkey.samples.alignment import PublicFacts, align, align_recordings, known_facts
from dyadkey.samples.timeline import Timeline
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
    alignment = align_recordings(recordings)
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
    assert np.diff(alignment.facts.ticks).tolist() == np.diff(events).tolist()


def test_times_are_matched_to_the_nearest():
    alignment, events = check([clock(1), clock(2, late=30_000)], timed=True)
    assert np.diff(alignment.facts.ticks).tolist() == np.diff(events).tolist()


def test_a_time_is_paired_once_and_only_within_half_the_usual_gap():
    alice, bob = np.array([0, 100, 200, 300, 400, 410]), np.array([49, 150, 250, 350, 407])
    assert [rows.tolist() for rows in Timeline(alice, bob, True).pairs(0)[:2]] == [[0, 5], [0, 4]]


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


@pytest.mark.parametrize("ppm", [-500, 50, 500])
def test_a_clock_that_drifts_by_several_rows_is_followed(ppm):
    check([clock(1), clock(2) + EVENTS * ppm // 10 + 20_000 * np.sign(ppm)], timed=True)


def test_the_offset_that_is_stored_is_the_one_at_the_last_spent_row():
    alice, bob = 1000 * EVENTS, 1001 * EVENTS
    alignment = align([PublicFacts(COUNT, index, timed=True) for index in (alice, bob)], 512)
    assert all(rows.tolist() == EVENTS.tolist() for rows in alignment.shared)
    assert abs(alignment.offset_after([4000, 4000]) + 4000) < 256


def test_without_an_index_files_are_paired_in_their_order():
    lists = PublicFacts(8, file_starts=[3, 5, 20]), PublicFacts(7, file_starts=[2, 5])
    assert [rows.tolist() for rows in align(lists, 512).shared] == [
        [0, 1, 3, 4, 5, 6],
        [0, 1, 2, 3, 5, 6],
    ]


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("period", [100_000, 123_457])
def test_what_is_left_of_either_sides_time_is_a_known_fact(side, period):
    delay = np.random.default_rng(1).integers(0, 16, COUNT)
    indices = [10**15 + period * EVENTS + 1000 * delay * (each == side) for each in (0, 1)]
    lists = [PublicFacts(COUNT, index, timed=True) for index in indices]
    timing = known_facts(lists, [EVENTS] * 2, 0, None).timing
    assert max(np.corrcoef(column, delay)[0, 1] for column in timing.T) > 0.999


def test_an_even_counter_tells_nothing():
    facts = known_facts([PublicFacts(COUNT, 7 + 3 * EVENTS)] * 2, [EVENTS] * 2, 0, None)
    assert facts.timing is None and facts.labels is None


def test_clocks_in_different_time_zones():
    check([clock(1), clock(2, late=7200 * 10**6)], timed=True)


def test_indices_at_the_ends_of_their_range():
    check([np.where(EVENTS < 4000, 2**63 - 1 - COUNT + EVENTS, EVENTS + -(2**63))] * 2)


def test_unrelated_rows_are_not_forced_together():
    noise = np.random.default_rng(1).normal(size=(2, COUNT)).cumsum(axis=1)
    assert not len(
        align_recordings([Rows(noise[0], EVENTS), Rows(noise[1], EVENTS + 10**6)]).rows[0]
    )


def test_lost_readings_and_unequal_labels_are_dropped_by_both():
    values = np.arange(6)
    alice = Rows(values, missing=values == 1, match=np.array([0, 0, 0, 1, 1, 1]))
    bob = Rows(values[:5], missing=values[:5] == 4, match=np.array([0, 0, 1, 1, 1]))
    alignment = align_recordings([alice, bob])
    assert [rows.tolist() for rows in alignment.rows] == [[0, 3], [0, 3]]
    assert (alignment.facts.ticks.tolist(), alignment.facts.labels.tolist()) == ([0, 3], [[0], [1]])
    with pytest.raises(InputError, match="--match"):
        align_recordings([alice, Rows(values)])


def test_three_recordings():
    indices = [1, 2, 3, 5, 4], [2, 3, 4, 5], [1, 2, 4]
    alignment = align_recordings([Rows(np.zeros(len(index)), np.array(index)) for index in indices])
    assert [rows.tolist() for rows in alignment.rows] == [[1, 4], [0, 2], [1, 2]]
    with pytest.raises(InputError, match="--index"):
        align_recordings([Rows(np.zeros(3), np.arange(3)), Rows(np.zeros(3))])
