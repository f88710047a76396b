"""The services pair the rows that belong together, whatever happens to an index, each row once."""

import asyncio

import numpy as np
import pytest

from dyadkey.protocol.errors import InputError
from dyadkey.service.intake import choice
from tests.eavesdropper.runs import audit, problems
from tests.support.plans import plan_of
from tests.support.rows import DONE, INDEXED, plan_for_events, values_of, write_log
from tests.support.simulation import Faults, Simulation

BOUNDED = {"scheme": "hashed", "assumption": "bounded", "alphabet": 2, "block": 128}
QUANTISER = {"alice": [0], "bob": [0]}


def table(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.10g", ",", header=header, comments="")
    return path


def assert_sound(simulation, folder):
    assert not problems(audit(folder, simulation.log())) and simulation.drain()


def test_the_predictors_see_wide_rows_with_their_losses_and_public_columns(tmp_path, discussed):
    generator, events = np.random.default_rng(1), np.arange(3000)
    values, channel = generator.normal(size=(3000, 5)), generator.integers(0, 4, 3000)
    heard = generator.random((2, 3000)) > 0.1
    files = [
        table(
            tmp_path / f"{n}.csv",
            "seq,hop,a,b,c,d,e",
            events[seen] % 256,
            channel[seen],
            values[seen],
        )
        for n, seen in enumerate(heard)
    ]
    simulation = Simulation(tmp_path, plan_of(**BOUNDED, quantiser=QUANTISER, width=5))
    assert simulation.run(*files, index="seq", column="3-", public="hop") == DONE
    for side, role in enumerate(DONE):
        (stretch,) = discussed.stretches[role]
        rows = events[heard[side]]
        first = [row.tolist() for row in values[rows].round(6)].index(
            discussed.values[role][0][0].round(6).tolist()
        )
        rows = rows[first : first + len(stretch.index)]  # those before were a landmark
        assert np.array_equal(stretch.public.ravel(), channel[rows])
        assert stretch.width == 5 and np.array_equal(stretch.rows, values[rows].ravel() >= 0)
        assert np.array_equal(np.diff(stretch.index), np.diff(rows))
        assert np.array_equal(stretch.shared, heard[1 - side][rows])
        assert len(stretch.samples) > 0.85 * 5 * heard.all(axis=0).sum()
    assert_sound(simulation, tmp_path)


@pytest.mark.parametrize("index", [None, "seq"])
def test_lost_readings_and_unequal_labels_are_dropped_by_both(tmp_path, discussed, index):
    generator, events = np.random.default_rng(1), np.arange(1, 12_001)
    lost, bases = generator.random((2, 12_000)) < 0.1, generator.integers(0, 2, (2, 12_000))
    files = [
        table(
            tmp_path / f"{n}.csv",
            "seq,basis,value",
            events,
            bases[n],
            np.where(lost[n], 127, values_of(events)),
        )
        for n in (0, 1)
    ]
    simulation = Simulation(tmp_path, plan_for_events(batch=2048))
    assert simulation.run(*files, index=index, column="value", missing="127", match="basis") == DONE
    sifted = events[~lost.any(axis=0) & (bases[0] == bases[1])]
    for side, role in enumerate(DONE):
        discussed.values[role] = [values[values > 0] for values in discussed.values[role]]
        first = discussed.stretches[role][0]
        assert np.array_equal(first.index + 1, events[~lost[side]][: len(first.index)])
        assert np.array_equal(first.index[first.shared] + 1, sifted[: first.shared.sum()])
        assert len(first.samples) == 2048
    used = discussed.each_once()
    assert np.isin(used, sifted).all() and len(used) > len(sifted) - 1024 - 4 * 256
    assert simulation.status("bob").failed_rounds == 0
    assert_sound(simulation, tmp_path)


def test_a_transform_takes_groups_of_the_rows_that_both_have(tmp_path):
    generator, events = np.random.default_rng(1), np.arange(30_000)
    values, heard = generator.normal(size=30_000), generator.random((2, 30_000)) > 0.05
    files = [
        table(tmp_path / f"{n}.csv", "seq,value", events[seen], values[seen])
        for n, seen in enumerate(heard)
    ]
    plan = plan_of(**BOUNDED, quantiser=QUANTISER, transform={"mean_of": 4})
    simulation = Simulation(tmp_path, plan)
    assert simulation.run(*files, **INDEXED) == DONE
    assert simulation.status("bob").failed_rounds == 0
    assert 6500 < simulation.status("bob").samples_used <= heard.all(axis=0).sum() // 4
    assert_sound(simulation, tmp_path)


def test_a_side_that_hears_few_rows_gets_longer_lists(tmp_path, monkeypatch, discussed):
    monkeypatch.setattr(choice, "_LEAST_LISTED", 1)
    monkeypatch.setattr(choice, "_USUALLY_LISTED", 1)
    events, simulation = np.arange(40_000), Simulation(tmp_path, plan_for_events())
    files = write_log(tmp_path / "all.csv", events), write_log(tmp_path / "few.csv", events[::10])
    assert simulation.run(*files, **INDEXED) == DONE
    assert len(discussed.each_once()) > 2900
    assert_sound(simulation, tmp_path)


def test_rows_of_different_widths_are_refused(tmp_path):
    values = np.random.default_rng(1).integers(0, 2, 12_000)
    for width in (3, 4):
        np.save(tmp_path / f"{width}.npy", values.reshape(-1, width))
    ends = Simulation(tmp_path, plan_of(**BOUNDED)).run(tmp_path / "3.npy", tmp_path / "4.npy")
    for role in DONE:
        assert isinstance(ends[role], InputError) and "rows have 3 values" in str(ends[role])


def clock(events, step=0):
    """Seconds since 1970, with a few milliseconds of jitter."""
    jitter = np.random.default_rng(len(events)).uniform(0, 0.01, len(events))
    return [f"{time:.3f}" for time in 1.9e9 + events / 10 + jitter + step]


# For each side, from its events: those that it logs, and their indices.
FAULTS = {
    "wraps": lambda side, events: (events, events % 256),
    "wraps seldom": lambda side, events: (events, events % 10_000),
    "restarts": lambda side, events: (
        events,
        np.where(events < 7000, events + 500_000, events - 7000),
    ),
    "restarts on one side": lambda side, events: (events, events - 7000 * side * (events >= 7000)),
    "starts laps late": lambda side, e: (late := e[e >= 2000 * side], late % 256),
    "is away for laps": lambda side, e: (some := e[(abs(e - 7000) > 700) | side], some % 256),
    "clocks step back": lambda side, events: (events, clock(events, -3600 * (events >= 7000))),
    "one clock steps back": lambda side, e: (e, clock(e, -3600 * side * (e >= 7000))),
    "one clock steps on": lambda side, e: (e, clock(e, 3600 * side * (e >= 7000))),
    "one clock steps a little": lambda side, e: (e, clock(e, 2 * side * (e >= 7000))),
    "one clock is put right": lambda side, e: (e, clock(e, 30 * side * (e < 7000))),
}


def logged(fault, side, count, seed):
    events = np.flatnonzero(np.random.default_rng([seed, side]).random(count) > 0.04)
    events, index = FAULTS[fault](bool(side), events)
    return events, np.array(index)


@pytest.mark.parametrize("fault", FAULTS)
def test_the_sides_find_each_other_again(tmp_path, discussed, fault):
    logs = [logged(fault, side, 20_000, 1) for side in (0, 1)]
    simulation = Simulation(tmp_path, plan_for_events(batch=2048))
    for stop, mode in ((0, "w"), (13_000, "a")):  # with a restart after the fault
        parts = [(events >= stop) & (events < stop + 13_000) for events, _ in logs]
        files = [
            write_log(tmp_path / f"{side}.csv", events[part], index[part], mode)
            for side, ((events, index), part) in enumerate(zip(logs, parts, strict=True))
        ]
        assert simulation.run(*files, **INDEXED) == DONE
    matched = [
        alice for alice, bob in zip(*map(discussed.events, DONE), strict=True) if alice == bob
    ]
    late = np.intersect1d(logs[0][0], logs[1][0])
    assert len(discussed.each_once()) >= len(matched) > 0.55 * len(late)
    assert np.isin(late[(late > 12_000) & (late < 18_500)], matched).mean() > 0.99
    assert_sound(simulation, tmp_path)


def test_damaged_rows_are_counted_once_and_logged_at_a_limited_rate(tmp_path, caplog):
    simulation, events = Simulation(tmp_path, plan_for_events()), np.arange(12_000)
    index = events.astype(object)
    index[[900, 5000, 9000, 9500]] = 10**9, "2O1~0", 17, "\0\0"
    files = [write_log(tmp_path / f"{role}.csv", events[:0]) for role in DONE]

    async def script():
        for part in np.split(events, 6):
            write_log(files[0], part, index[part], "a")
            write_log(files[1], part, mode="a")
            await asyncio.sleep(2)
        assert caplog.text.count("damaged row") == 1
        async with simulation.stopped("alice"):
            assert simulation.status("alice").rows_skipped == 4
        await asyncio.sleep(5)

    simulation.serve(*files, script, **INDEXED)
    assert [simulation.status(role).rows_skipped for role in DONE] == [4, 0]
    assert simulation.status("bob").failed_rounds == 0 and simulation.drain()


def test_good_rows_before_a_bad_line_are_used(tmp_path, discussed):
    simulation = Simulation(tmp_path, plan_for_events())
    files = [write_log(tmp_path / f"{role}.csv", np.arange(5000)) for role in DONE]
    with files[0].open("a") as log:
        log.write("5000,x\n")
    simulation.serve(*files, lambda: asyncio.sleep(10), column="value")
    assert discussed.each_once().max() > 4000 and "5002" in simulation.states()[1]


@pytest.mark.parametrize("seed", [0, 3, 5, 7, 9])
def test_random_schedules_of_faults_in_a_live_log(tmp_path, discussed, seed):
    """Besides a fault of the index: damage, late packets, rotations, crashes and packet loss."""
    generator, count = np.random.default_rng(seed), 30_000
    simulation = Simulation(tmp_path, plan_for_events(batch=4096), seed)
    logs = [logged(list(FAULTS)[seed], side, count, seed) for side in (0, 1)]
    files = [write_log(tmp_path / f"{role}.csv", np.arange(0)) for role in DONE]

    async def script():
        for start in range(0, count, 1500):
            for path, (events, index) in zip(files, logs, strict=True):
                rows = np.flatnonzero((events >= start) & (events < start + 1500))
                rows = np.repeat(rows, 1 + (generator.random(len(rows)) < 0.01))
                rows = rows[np.argsort(rows + 9 * (generator.random(len(rows)) < 0.01))]
                labels = np.where(generator.random(len(rows)) < 0.001, "1" * 11, index[rows])
                if start < 18_000 and generator.random() < 0.1:
                    path.rename(path.with_suffix(f".{start}"))
                    write_log(path, np.arange(0))
                write_log(path, events[rows], labels, "a")
            await asyncio.sleep(5)
        await asyncio.sleep(30)

    faults = Faults(drop=0.02, repeat=0.02, crash=0.015, until=60)
    simulation.serve(*files, script, faults, **INDEXED)
    assert np.count_nonzero(discussed.each_once() > 24_000) > 3500
    assert discussed.events("alice")[-1000:].tolist() == discussed.events("bob")[-1000:].tolist()
    assert_sound(simulation, tmp_path)
