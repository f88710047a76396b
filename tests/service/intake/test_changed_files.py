"""A used file may be edited, saved anew or read with other flags. No row is discussed twice."""

from asyncio import sleep

import numpy as np
import pytest
import scipy.io

from dyadkey.service.pool.recordings import head_of, read_spent
from tests.support.plans import plan_of
from tests.support.rows import (
    DONE,
    INDEXED,
    logs,
    plan_for_events,
    rotate,
    values_of,
    write_log,
)
from tests.support.simulation import Crash, Simulation

UNINDEXED = {"column": "value"}


def save_anew(paths, old, new, count=-1):
    """Replace some bytes as an editor does, which gives the name to a new file."""
    for path in paths:
        saved = path.with_suffix(".tmp")
        saved.write_bytes(path.read_bytes().replace(old, new, count))
        saved.replace(path)


def add_title(paths):
    save_anew(paths, b"", b"# site 4\n", 1)


def follow(simulation, files, script=lambda: sleep(5), **settings):
    """Follow the files while the script runs, and return Alice's state at its end."""
    states = []

    async def watched():
        await script()
        states.extend(simulation.states())

    simulation.serve(*files, watched, **settings)
    return states[0]


def use_a_short_log_and_a_long_one(simulation, folder):
    files = logs(folder, 0, 600)

    async def script():
        await sleep(2)
        rotate(*files)
        logs(folder, 600, 4900)
        await sleep(5)

    follow(simulation, files, script, **UNINDEXED)
    assert simulation.agreed()
    return files


def test_the_log_after_a_short_one_is_known_with_other_line_ends(tmp_path, simulation, discussed):
    files = use_a_short_log_and_a_long_one(simulation, tmp_path)
    used = len(discussed.each_once())
    save_anew(files, b"\n", b"\r\n")
    assert follow(simulation, files, **UNINDEXED).startswith("waiting for samples")
    assert len(discussed.each_once()) == used


def test_a_second_read_out_of_the_log_after_a_short_one_is_refused(tmp_path, simulation, discussed):
    files = use_a_short_log_and_a_long_one(simulation, tmp_path)
    used, values = len(discussed.each_once()), values_of(np.arange(600, 4900))
    flipped = np.random.default_rng(5).random(len(values)) < 0.03
    values[flipped] = (values[flipped] + 1) % 2
    for path in files:
        path.write_text("value\n" + "".join(f"{value}\n" for value in values))
    assert "resemble a recording" in follow(simulation, files, **UNINDEXED)
    assert len(discussed.each_once()) == used


def test_a_log_that_is_edited_after_a_change_of_column_is_refused(tmp_path, simulation, discussed):
    path, events = tmp_path / "log.csv", np.arange(16_000)
    lines = ["a,b\n", *map("{},{}\n".format, values_of(events), values_of(events, seed=2))]
    path.write_text("".join(lines[:6000]))
    assert simulation.run(path, path, column="a") == DONE
    path.write_text("".join(lines))
    assert simulation.run(path, path, column="b") == DONE
    used = len(discussed.each_once())
    add_title([path])
    assert follow(simulation, [path, path], column="b").startswith("source failed")
    assert len(discussed.each_once()) == used > 13_000


@pytest.mark.parametrize("shapes", [[(-1, 4), -1], [-1, (-1, 4)]])
def test_an_array_that_is_saved_in_another_shape_stays_spent(
    tmp_path, simulation, discussed, shapes
):
    path, values = tmp_path / "x.npy", values_of(np.arange(30_000))
    for count, shape in zip((20_000, 30_000), shapes, strict=True):
        np.save(path, values[:count].reshape(shape))
        assert simulation.run(path, path) == DONE
    pairs = zip(discussed.values["alice"], discussed.stretches["alice"], strict=True)
    used = np.concatenate([each.ravel()[stretch.used] for each, stretch in pairs])
    assert len(np.unique(used)) == len(used) > 26_000


def test_comments_in_the_spent_part_give_no_row_back(tmp_path, simulation, discussed):
    files = logs(tmp_path, 0, 6144)
    follow(simulation, files, **UNINDEXED)
    save_anew(files, b"\n1000,", b"\n# note" * 300 + b"\n1000,")
    follow(simulation, logs(tmp_path, 6144, 9000, "a"), **UNINDEXED)
    assert discussed.each_once().max() > 8000


@pytest.mark.parametrize("rows", [[4300], [200, 4200, 4400]])
def test_lines_that_are_deleted_from_a_sketch_give_no_row_back(
    tmp_path, simulation, discussed, rows
):
    files = logs(tmp_path, 0, 6144)
    follow(simulation, files, **INDEXED)
    for path in files:
        write_log(path, np.delete(np.arange(9000), rows))
    for _ in range(2):
        follow(simulation, files, **INDEXED)
    assert discussed.each_once().max() > 8000


def test_a_crash_after_an_edit_to_a_followed_log_gives_no_row_back(tmp_path, discussed):
    simulation, doomed = Simulation(tmp_path, plan_for_events(batch=1024)), set()
    files = logs(tmp_path, 0, 4400)

    def crash_once(role, step):
        if step == "after sending screened" and role in doomed:
            doomed.remove(role)
            raise Crash

    async def script():
        await sleep(3)
        doomed.update(DONE)
        add_title(files)
        await sleep(30)
        logs(tmp_path, 4400, 9000, "a")
        await sleep(60)

    simulation.on_step = crash_once
    follow(simulation, files, script, **UNINDEXED)
    assert simulation.crashes == 2
    assert discussed.each_once().max() > 7000


def test_a_head_is_forgotten_before_other_flags_make_key_of_its_rows(tmp_path, discussed):
    simulation = Simulation(tmp_path, plan_for_events(min_batch=4096))
    path, events = tmp_path / "log.csv", np.arange(20_000)
    path.write_text("n,value\n" + "".join(map("{},{}\n".format, events % 8, values_of(events))))

    def stored_heads():
        with simulation.keys("alice") as database:
            return [recording.head for recording in read_spent(database).recordings]

    simulation.run(path, path, where="n=0", skip_rows=10, **UNINDEXED)
    assert stored_heads() == [head_of(values_of(events[::8]))]
    assert simulation.run(path, path, **UNINDEXED) == DONE
    assert np.isin(events[::8][:512], discussed.each_once()).any()
    assert stored_heads() == [""]


@pytest.mark.parametrize("form", ["4", "5"])
@pytest.mark.parametrize("columns", ["ab", "ba"])
def test_another_variable_of_a_mat_file_spends_no_record_twice(
    tmp_path, simulation, discussed, form, columns
):
    path, events = tmp_path / "x.mat", np.arange(9000)
    variables = {"a": values_of(events)[:, None], "b": values_of(events, seed=2)[:, None]}
    scipy.io.savemat(path, variables, format=form)
    for column in columns:
        assert simulation.run(path, path, column=column) == DONE
        assert len(discussed.each_once()) > 7000


def test_an_indexed_log_that_opens_with_the_last_ones_values_is_used(
    tmp_path, simulation, discussed
):
    """It is too short for a second sketch, so only its index shows that it is new."""
    files = logs(tmp_path, 0, 4000)

    async def script():
        await sleep(3)
        rotate(*files)
        for path in files:
            write_log(path, np.r_[0:512, 4512:5200], index=np.arange(4000, 5200))
        for start in (5200, 6600):  # the health tests take the first stretch for a copy
            await sleep(3)
            logs(tmp_path, start, start + 1400, "a")
        await sleep(3)

    follow(simulation, files, script, **INDEXED)
    assert np.count_nonzero(discussed.each_once() >= 5200) >= 1024


@pytest.mark.parametrize(
    ("alphabet", "flags"),
    [(3, {}), (2, {"missing": "2"}), (2, {"match": "basis"})],
    ids=["alphabet", "missing", "match"],
)
@pytest.mark.parametrize("first_damage", [0, 600])
def test_a_reading_that_hides_the_sketches_gives_no_row_back(
    tmp_path, alphabet, flags, first_damage
):
    """Rows that were damaged are read the second time, or `all` stands for one column less."""
    path, chance = tmp_path / "log.csv", np.random.default_rng(1)
    values = chance.integers(0, 2, (2, 4000))
    values[0, first_damage:][chance.random(4000 - first_damage) < 0.03] = 2
    path.write_text("seq,value,basis\n" + "".join(map("{},{},{}\n".format, range(4000), *values)))
    fields = {"scheme": "common", "assumption": "iid", "block": 64, "min_batch": 1024}
    simulation = Simulation(tmp_path, plan_of(**fields, alphabet=2))
    follow(simulation, [path, path], index="seq", column="all")
    assert simulation.status("alice").samples_used > 6000
    simulation.plan = plan_of(**fields, alphabet=alphabet)
    for _ in range(2):
        state = follow(simulation, [path, path], index="seq", column="all", **flags)
        assert state.startswith("waiting for samples")
        assert simulation.status("alice").samples_used <= values.size
