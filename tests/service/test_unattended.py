"""Nothing in the samples or at the peer ends a service, and both sides say what is wrong."""

import logging
import shutil
from asyncio import sleep
from types import SimpleNamespace

import pytest

from dyadkey.protocol.errors import PoolError
from dyadkey.service.agreement.commits import CommitStore
from dyadkey.service.console import log
from dyadkey.service.pool.records import updating_totals
from dyadkey.service.status import HEALTHY
from tests.support.logs import INDEXED, Logs
from tests.support.plans import noisy_bits, plan_of, write_bits
from tests.support.simulation import Simulation

PLAN = {"scheme": "common", "assumption": "iid", "alphabet": 2, "block": 256}
UNINDEXED = INDEXED | {"index": None}


@pytest.fixture
def simulation(tmp_path):
    return Simulation(tmp_path, plan_of(**PLAN))


@pytest.fixture
def logs(tmp_path):
    logs = Logs(tmp_path)
    logs.grow(8192)
    return logs


@pytest.fixture
def logged(monkeypatch):
    lines, handler = [], logging.Handler()
    handler.emit = lambda record: lines.append(record.getMessage())
    monkeypatch.setattr(log, "handlers", [handler])
    level = log.level
    log.setLevel(logging.INFO)
    yield lines
    log.setLevel(level)


async def keys_come(simulation, logs, seconds=5):
    before = simulation.agreed()
    logs.grow(8192)
    await sleep(seconds)
    assert simulation.agreed() > before
    assert all(state.startswith(HEALTHY) for state in simulation.states())


def assert_both_say(simulation, *words):
    for state in simulation.states():
        assert not state.startswith(HEALTHY) and all(word in state for word in words), state


def said(simulation):
    return b"".join(payload for _, payload in simulation.published).decode()


def test_a_bad_line_is_named_on_both_sides_until_it_is_mended(simulation, logs, logged):
    async def script():
        await sleep(5)
        lines, before = logs.lines(16_384), simulation.agreed()
        good, lines["bob"][8500] = lines["bob"][8500], "secret,31337"
        logs.write(lines)
        await sleep(130)
        assert_both_say(simulation, "source failed: Bob's", "16694")
        assert simulation.agreed() > before  # from the rows before that line
        assert sum("bob.csv: line 16694" in line for line in logged) == 1 and len(logged) < 16

        logs.paths["bob"].write_text(logs.paths["bob"].read_text().replace("secret,31337", good))
        await keys_come(simulation, logs, 70)

    simulation.serve(*logs.files, script, **UNINDEXED)
    assert "secret" not in said(simulation) and "31337" not in "".join(logged)
    assert "bob.csv" not in said(simulation)
    assert simulation.status("bob").failed_rounds == 0 and simulation.drain()


def test_a_log_that_is_missing_is_waited_for(simulation, logs):
    away = logs.paths["alice"].rename(logs.paths["alice"].with_name("away"))

    async def script():
        await sleep(10)
        assert_both_say(simulation, "source missing: Alice's")
        away.rename(logs.paths["alice"])
        await keys_come(simulation, logs)

    simulation.serve(*logs.files, script, **INDEXED)


def test_a_refused_recording_stays_refused_until_another_takes_its_place(simulation, tmp_path):
    x, again = noisy_bits(40_960, 0.05, 1)
    files = write_bits(tmp_path, "live", (x, x))
    simulation.run(*files)
    write_bits(tmp_path, "live", (again, again), "ab")
    discussed = len(simulation.packets("W1"))

    async def script():
        await sleep(20)
        simulation.reload("alice")
        await sleep(20)
        assert_both_say(simulation, "source failed", "resemble")
        assert len(simulation.packets("W1")) == discussed

        for new, path in zip(
            write_bits(tmp_path, "new", noisy_bits(40_960, 0, 2)), files, strict=True
        ):
            new.replace(path)
        await sleep(70)
        assert len(simulation.packets("W1")) > discussed

    simulation.serve(*files, script)


def test_an_index_on_one_side_waits_for_a_reload(simulation, logs):
    async def script():
        simulation.settings["bob"] = simulation.settings["bob"].model_copy(update={"index": None})
        await sleep(10)
        assert_both_say(simulation, "only one side has an index column")
        simulation.reload("bob", index="seq")
        await keys_come(simulation, logs)

    simulation.serve(*logs.files, script, **INDEXED)


def test_a_full_disk_is_not_mistaken_for_a_full_pool(simulation, logs, monkeypatch):
    async def script():
        await sleep(5)
        with monkeypatch.context() as patch:
            free = {simulation.homes["alice"]: 2**40, simulation.homes["bob"]: 4096}
            patch.setattr(shutil, "disk_usage", lambda home: SimpleNamespace(free=free[home]))
            await sleep(5)
            assert_both_say(simulation, "disk full: Bob's disk is full")
        await keys_come(simulation, logs)

    simulation.serve(*logs.files, script, **INDEXED)


@pytest.mark.parametrize("step", ["before storing", "after sending W1", "after sending commit"])
@pytest.mark.parametrize(
    ("error", "words"),
    [(ValueError("secret"), "internal error (ValueError)"), (PoolError("no space"), "no space")],
)
def test_any_error_is_reported_and_tried_again_ever_more_slowly(
    simulation, logs, logged, step, error, words
):
    failures = []

    def fail(role, name):
        if (role, name) == ("alice", step):
            failures.append(name)
            raise error

    async def script():
        await sleep(5)
        simulation.on_step = fail
        for _ in range(8):
            logs.grow(4096)
            await sleep(7)
        assert_both_say(simulation, "Alice", words)
        assert 2 < len(failures) < 9 or step == "before storing"
        simulation.on_step = lambda role, name: None
        await keys_come(simulation, logs, 70)

    simulation.serve(*logs.files, script, **INDEXED)
    assert "secret" not in said(simulation) + "".join(logged)
    assert len(simulation.drain()) == simulation.agreed()


def test_a_failure_stands_while_no_samples_can_show_that_it_is_over(simulation, logs):
    def fail(role, step):
        if (role, step) == ("bob", "before storing"):
            simulation.on_step = lambda role, step: None
            raise PoolError("disk I/O error")

    async def script():
        await sleep(5)
        simulation.on_step = fail
        logs.grow(8192)
        await sleep(30)
        assert_both_say(simulation, "agreement failed: Bob's", "disk I/O error")
        await keys_come(simulation, logs)

    simulation.serve(*logs.files, script, **INDEXED)


def test_an_exhausted_reserve_leaves_the_keys_in_service(simulation, logs, logged):
    simulation.run(*logs.files, **INDEXED)
    for role in simulation.homes:
        with simulation.keys(role) as database, updating_totals(database) as totals:
            totals.reserve = 1
    logged.clear()

    async def script():
        await sleep(1000)
        assert_both_say(simulation, "reserve is down to its last", "--replaces")

    simulation.serve(*logs.files, script, **INDEXED)
    assert len(logged) <= 4 and simulation.drain()


def test_a_wrong_table_is_reported_without_a_path(simulation, logs, monkeypatch):
    def shortfall(store, _claim):
        raise PoolError(f"{store.database.path}: the table is wrong")

    async def script():
        monkeypatch.setattr(CommitStore, "_release", shortfall)
        await sleep(200)
        assert_both_say(simulation, "Bob has stopped, over pool.sqlite: the table is wrong")

    simulation.serve(*logs.files, script, **INDEXED)
    assert simulation.agreed() == 0


def test_a_live_source_logs_next_to_nothing(simulation, logs, logged):
    async def script():
        for _ in range(8):
            await keys_come(simulation, logs, 3)

    simulation.serve(*logs.files, script, **INDEXED)
    assert sum("samples used" not in line for line in logged) <= 4  # the source, and the first wait
