"""One side's rows, whatever happened to their index."""

import numpy as np
import pytest

from dyadkey.samples.order import WINDOW, Order
from dyadkey.samples.types import Rows


def ordered(index, values=None, step=10**9):
    """The numbers of the rows that are given, and of the outliers."""
    index = np.array(index, np.int64)
    rows = Rows(np.arange(len(index)) if values is None else values, index)
    order, numbers = Order(), []
    for at in range(0, len(index), step):
        given, places = order.add(rows[at : at + step], at + step >= len(index))
        assert given.index.tolist() == index[places].tolist()
        numbers += places.tolist()
    return numbers, order.outliers


def test_lost_repeated_and_late_packets():
    assert ordered([2, 1, 2, 6, 4, 1]) == ([1, 0, 4, 3], [])


@pytest.mark.parametrize("step", [37, 1000, 10**9])
def test_a_long_lossy_log_however_it_is_read(step):
    generator = np.random.default_rng(1)
    sent = np.repeat(np.arange(20_000), generator.choice([0, 1, 1, 1, 2], 20_000))
    sent = sent[np.argsort(sent + generator.integers(0, 20, len(sent)), kind="stable")][: 40 * step]
    assert ordered(sent, step=step) == (np.unique(sent, return_index=True)[1].tolist(), [])


@pytest.mark.parametrize(("late", "outliers"), [(WINDOW, []), (WINDOW + 1, [201 + WINDOW])])
def test_the_window_is_as_wide_as_stated(late, outliers):
    assert ordered([*range(200), *range(201, 201 + late), 200])[1] == outliers


@pytest.mark.parametrize("step", [500, 10**9])
@pytest.mark.parametrize("modulus", [16, 100, 256, 4096])
def test_a_counter_that_wraps_loses_no_row(modulus, step):
    count = np.flatnonzero(np.random.default_rng(1).random(10_000) > 0.1)
    count = count[count < 9_996]
    numbers, outliers = ordered(count % modulus, step=step)
    assert (numbers, outliers) == (list(range(len(count))), [])


@pytest.mark.parametrize("step", [100, 10**9])
@pytest.mark.parametrize("value", [-(2**63), 0, 900, 5000, 2**63 - 1])
@pytest.mark.parametrize("place", [0, 3, 500, 999])
def test_an_outlying_index_costs_its_own_row_only(place, value, step):
    index = np.arange(2000, 3000)
    index[place] = value
    numbers, outliers = ordered(index, step=step)
    if (place, value < 2000) not in [(0, True), (999, False)]:  # these are in order
        assert (numbers, outliers) == ([row for row in range(1000) if row != place], [place])


def test_a_late_packet_from_before_a_wrap_is_dropped():
    index = [*range(256), *range(255), 0, 1, 255, *range(2, 256)]
    assert ordered(index) == ([row for row in range(768) if row != 513], [513])


@pytest.mark.parametrize("step", [100, 10**9])
@pytest.mark.parametrize("again", [30, 100, 700])
def test_lines_that_a_logger_writes_again_are_repeats_and_not_a_restart(again, step):
    index = np.array([*range(1000), *range(1000 - again, 2000)])
    values = np.random.default_rng(1).integers(0, 2, 2000)[index]
    assert index[ordered(index, values, step)[0]].tolist() == list(range(2000))


def test_no_row_is_given_twice_whatever_the_index():
    generator = np.random.default_rng(1)
    for top in (1, 5, 300, 2**62):
        numbers, outliers = ordered(generator.integers(-top, top, 3000), step=211)
        assert len({*numbers, *outliers}) == len(numbers) + len(outliers)
