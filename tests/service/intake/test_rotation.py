"""Rows wait in one buffer, so logs may be rotated at any moment, and clocks may drift."""

from asyncio import sleep

import numpy as np
import pytest

from tests.eavesdropper.runs import audit, problems
from tests.support.rows import (
    DONE,
    INDEXED,
    plan_for_events,
    rotate,
    values_of,
    write_log,
)
from tests.support.simulation import Faults, Simulation

UNINDEXED = {"column": "value"}


@pytest.fixture
def files(tmp_path):
    return [write_log(tmp_path / f"{role}.csv", np.arange(0)) for role in DONE]


def assert_in_step(simulation, discussed, folder):
    assert discussed.events("alice").tolist() == discussed.events("bob").tolist()
    assert not problems(audit(folder, simulation.log())) and simulation.drain()


@pytest.mark.parametrize("reading", [INDEXED, UNINDEXED])
@pytest.mark.parametrize("rows", [200, 900, 2500])
def test_no_row_is_lost_however_short_the_logs(tmp_path, files, discussed, reading, rows):
    simulation, total = Simulation(tmp_path, plan_for_events(min_batch=2048)), 18_000

    async def script():
        for start in range(0, total, rows):
            for path in files:
                write_log(path, np.arange(start, min(total, start + rows)))
            await sleep(1)
            rotate(*files)
        await sleep(5)

    simulation.serve(*files, script, **reading)
    assert simulation.status("bob").samples_used > total - 2048 - 1024
    assert len(discussed.each_once()) > 0.2 * total
    assert_in_step(simulation, discussed, tmp_path)


@pytest.mark.parametrize("reading", [INDEXED, UNINDEXED])
def test_a_sensor_may_reopen_its_log_long_after_the_rotation(tmp_path, files, discussed, reading):
    simulation = Simulation(tmp_path, plan_for_events())

    async def script():
        for start in range(0, 18_000, 6000):
            for path in files:
                write_log(path, np.arange(start, start + 3000))
            await sleep(2)
            old = rotate(*files)
            await sleep(10)
            for path in old:
                write_log(path, np.arange(start + 3000, start + 6000), mode="a")
            await sleep(2)

    simulation.serve(*files, script, **reading)
    assert simulation.status("bob").samples_used > 18_000 - 1024 - 256
    assert_in_step(simulation, discussed, tmp_path)


@pytest.mark.parametrize("late", [0, 1])
@pytest.mark.parametrize("missed", [1, 2])
def test_without_an_index_a_side_that_missed_files_joins_in(
    tmp_path, files, discussed, late, missed
):
    simulation, role = Simulation(tmp_path, plan_for_events(batch=2048)), list(DONE)[late]

    async def day(number):
        rotate(*files)
        for start in range(8000 * number, 8000 * number + 8000, 2000):
            for path in files:
                write_log(path, np.arange(start, start + 2000), mode="a" if start % 8000 else "w")
            await sleep(2)

    async def script():
        async with simulation.stopped(role):
            for number in range(missed):
                await day(number)
            rotate(*files)
        for number in range(missed, missed + 2):
            await day(number)

    simulation.serve(*files, script, **UNINDEXED)
    used = discussed.each_once()
    assert np.count_nonzero(used < 8000 * (missed + 1)) > 2000
    assert np.count_nonzero(used >= 8000 * (missed + 1)) > 5500
    assert not problems(audit(tmp_path, simulation.log()))


def test_without_an_index_the_surplus_of_a_longer_file_is_given_up(tmp_path, files, discussed):
    simulation = Simulation(tmp_path, plan_for_events())

    async def script():
        for day, lengths in enumerate([(700, 900), (5000, 1500), (600, 3000), (4000, 4000)]):
            for path, length in zip(files, lengths, strict=True):
                write_log(path, np.arange(length) + 10_000 * day)
            await sleep(3)
            rotate(*files)

    simulation.serve(*files, script, **UNINDEXED)
    assert np.count_nonzero(discussed.each_once() >= 30_000) > 2000
    assert_in_step(simulation, discussed, tmp_path)


@pytest.mark.parametrize("reading", [INDEXED, UNINDEXED])
@pytest.mark.parametrize("seed", range(4))
def test_crashes_among_short_logs_use_no_row_twice(tmp_path, files, discussed, reading, seed):
    simulation = Simulation(tmp_path, plan_for_events(), seed)

    async def script():
        for start in range(0, 42_000, 700):
            if not start % 2100:
                rotate(*files)
            for path in files:
                write_log(path, np.arange(start, start + 700), mode="a" if start % 2100 else "w")
            await sleep(2)

    simulation.serve(*files, script, Faults(crash=0.04, until=70), **reading)
    assert simulation.crashes > 3 and np.count_nonzero(discussed.each_once() > 33_000) > 4000
    assert not problems(audit(tmp_path, simulation.log()))


@pytest.mark.parametrize("reading", [INDEXED, UNINDEXED])
def test_a_log_that_an_editor_saves_anew_is_no_new_recording(tmp_path, files, discussed, reading):
    simulation = Simulation(tmp_path, plan_for_events())

    async def script():
        for stop in range(700, 10_000, 700):
            for path in files:
                write_log(tmp_path / "saved", np.arange(stop)).replace(path)
            await sleep(2)

    simulation.serve(*files, script, **reading)
    assert len(discussed.each_once()) > 7000
    assert_in_step(simulation, discussed, tmp_path)


def opening_alike(path, seed, rows, mode="w"):
    """The first 600 values are the same whatever the seed."""
    values = np.append(values_of(np.arange(600)), values_of(np.arange(600, 9000), seed))
    with path.open(mode) as file:
        file.write("value\n" * (mode == "w") + "".join(f"{value}\n" for value in values[rows]))


def test_a_rotated_log_that_opens_like_the_last_is_used_once_it_differs(tmp_path, files):
    simulation = Simulation(tmp_path, plan_for_events())

    async def script():
        for seed in (2, 3):
            rotate(*files)
            for start in range(0, 9000, 1000):
                for path in files:
                    opening_alike(path, seed, slice(start, start + 1000), "a" if start else "w")
                await sleep(1)

    simulation.serve(*files, script, **UNINDEXED)
    assert simulation.status("bob").samples_used > 16_500


def test_a_rotated_log_that_cannot_be_told_from_the_last_is_named(tmp_path, files, caplog):
    simulation = Simulation(tmp_path, plan_for_events())

    async def script():
        for seed in (2, 3):
            rotate(*files)
            for path in files:
                opening_alike(path, seed, slice(3000))
            await sleep(3)

    simulation.serve(*files, script, **UNINDEXED)
    assert "alice.csv starts like a recording that this home has used" in caplog.text


def test_a_drifting_clock_is_followed_through_restarts(tmp_path, files, discussed):
    simulation = Simulation(tmp_path, plan_for_events())
    for start in range(0, 30_000, 10_000):
        events = np.arange(start, start + 10_000)
        for path, gap in zip(files, (0.1, 0.10002), strict=True):
            write_log(path, events, [f"{1.9e9 + event * gap:.3f}" for event in events], "a")
        assert simulation.run(*files, **INDEXED) == DONE
    assert len(discussed.each_once()) > 27_000 and not simulation.packets("landmark")
    assert_in_step(simulation, discussed, tmp_path)
