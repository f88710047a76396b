"""A home that was replaced serves its keys, and spends no sample."""

import shutil
import sqlite3
import subprocess
import sys
from asyncio import sleep
from contextlib import closing

import numpy as np
import pytest

from dyadkey.protocol.errors import InputError
from dyadkey.service.home.retirement import is_retired, replace_home, retire
from dyadkey.service.pool.database import FORMAT, Database
from dyadkey.service.pool.keys import KeyStore
from dyadkey.service.pool.recordings import read_spent
from dyadkey.service.status import sole_service
from tests.service.test_released import keys_in, simulation_of, unpack
from tests.support.rows import DONE, INDEXED, plan_for_events, write_log
from tests.support.simulation import Crash, Simulation, _MortalDatabase


@pytest.fixture
def pairs(tmp_path):
    """An old pair that has keys, a new one, and their logs, which have grown since."""
    old, new = (Simulation(tmp_path / str(seed), plan_for_events(), seed) for seed in (1, 2))
    files = [write_log(tmp_path / f"{role}.csv", np.arange(6000)) for role in DONE]
    assert old.run(*files, **INDEXED) == DONE
    return old, new, [write_log(path, np.arange(6000, 12_000), mode="a") for path in files]


def replace(old, new, role="alice"):
    with new.keys(role) as database:
        replace_home(old.homes[role], database)


def has_retired(simulation):
    with simulation.keys("alice") as database:
        return is_retired(database)


def test_a_replaced_home_serves_its_keys_and_agrees_none(pairs):
    old, new, files = pairs
    used = old.status("bob").samples_used
    replace(old, new)
    assert "is retired" in str(old.run(*files, limit=20, **INDEXED)["alice"])

    async def script():
        await sleep(5)
        old.reload("alice", skip_rows=1)
        await sleep(5)
        assert all(each.startswith("retired: Alice's home is retired") for each in old.states())
        with sole_service(old.homes["alice"]):
            replace(old, new)

    old.serve(*files, script, **INDEXED)
    assert old.status("bob").samples_used == used and len(old.drain()) > 5


def test_the_old_home_is_retired_before_the_new_one_stores_anything(pairs):
    old, new, _ = pairs

    def die(_):
        raise Crash

    with closing(_MortalDatabase(new.homes["alice"], die)) as database, pytest.raises(Crash):
        replace_home(old.homes["alice"], database)
    assert has_retired(old)
    replace(old, new)
    with new.keys("alice") as database:
        assert read_spent(database).recordings[0].cursor > 5000


@pytest.mark.parametrize(("version", "name"), [(1, "settled"), (2, "csv")])
def test_older_releases_cannot_open_a_retired_home(tmp_path, version, name):
    folder = unpack(version, tmp_path) / name
    with closing(Database(folder / "alice")) as database:
        retire(database)
    with closing(Database(folder / "alice")) as database:
        assert database.format == FORMAT > version and is_retired(database)
    assert simulation_of(folder).drain() == keys_in(folder)


def test_a_home_that_does_not_know_all_that_was_spent_is_refused(pairs, tmp_path):
    old, new, _ = pairs
    with pytest.raises(InputError, match="the new home itself"):
        replace(new, new)
    with old.keys("bob") as database:
        KeyStore(database).set_outdated()
    with pytest.raises(InputError, match="old copy"):
        replace(old, new, "bob")
    replace(old, new)
    third = Simulation(tmp_path / "3", plan_for_events(), 3)
    with pytest.raises(InputError, match=f"replaced by a home of pair {new.pair}"):
        replace(old, third)
    replace(new, third)


def test_a_home_that_never_ran_is_neither_taken_over_nor_retired(pairs, tmp_path):
    old, new, _ = pairs
    for successor in (old, Simulation(tmp_path / "3", plan_for_events(), 3)):
        with pytest.raises(InputError, match="no record of any sample"):
            replace(new, successor)
    assert not has_retired(new)


def test_a_home_may_move_to_the_place_of_the_one_that_it_replaced(pairs):
    old, new, _ = pairs
    replace(old, new)
    shutil.rmtree(old.homes["alice"])
    new.homes["alice"].rename(old.homes["alice"])
    replace(old, old)
    assert not has_retired(old)


@pytest.fixture
def read_only(pairs, monkeypatch):
    """Make Alice's old home read-only, even for root."""
    pool, connect = pairs[0].homes["alice"] / "pool.sqlite", sqlite3.connect

    def connect_as_mounted(path, **options):
        return connect(f"file:{path}{'?mode=ro' * (path == pool)}", uri=True, **options)

    monkeypatch.setattr(sqlite3, "connect", connect_as_mounted)
    monkeypatch.setattr(Database, "is_writable", property(lambda self: self.path != pool))
    return pool


def test_a_read_only_home_is_taken_over_unless_its_service_runs(pairs, read_only, caplog):
    old, new, files = pairs
    with sole_service(read_only.parent), pytest.raises(InputError, match="stop it first"):
        replace(old, new)
    for role in DONE:
        replace(old, new, role)
    assert f"`dyadkey retire {read_only.parent}`" in caplog.text and not has_retired(old)

    async def script():
        with sole_service(read_only.parent):
            async with new.stopped("alice"):
                new.settings["alice"] = new.settings["alice"].model_copy(update=flag)
            await sleep(20)
            assert all("the home that it replaces" in state for state in new.states())
            assert not new.agreed()
        await sleep(40)
        assert new.agreed() > 5 and new.status("alice").samples_used < 7000

    flag = {"replaces": read_only.parent}
    new.serve(*files, script, **INDEXED)


def test_a_read_only_home_with_a_write_that_was_cut_off_is_refused(pairs, read_only):
    cut_off = (
        f"import os, sqlite3; pool = sqlite3.connect({str(read_only)!r}); "
        "pool.execute('PRAGMA cache_size = 1'); "
        "pool.execute('UPDATE records SET value = zeroblob(99999)'); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", cut_off], check=True)
    with pytest.raises(InputError, match="a write was cut off"):
        replace(*pairs[:2])
