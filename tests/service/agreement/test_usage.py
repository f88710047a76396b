"""A restored home is refused for whatever its peer has heard of, even without a commit since."""

import shutil
from asyncio import sleep

import numpy as np
import pytest

from dyadkey.protocol.errors import PoolError
from dyadkey.protocol.types import PEER
from dyadkey.service.pool.keys import KeyStore
from tests.eavesdropper.runs import audit, problems
from tests.support.plans import noisy_bits, plan_of, write_bits
from tests.support.rows import DONE, INDEXED, plan_for_events, write_log
from tests.support.simulation import Simulation

PLAN = {"scheme": "hashed", "assumption": "iid", "alphabet": 2, "block": 128, "min_batch": 512}
pytestmark = pytest.mark.usefixtures("no_costly_health_tests")


def with_keys(folder):
    simulation = Simulation(folder, plan_of(**PLAN))
    files = write_bits(folder, "a", noisy_bits(20_480, 0, 1))
    assert simulation.run(*files) == DONE
    return simulation, files


def back_up(simulation, role):
    """Copy a home, and return a function that puts the copy back."""
    home = simulation.homes[role]
    backup = shutil.copytree(home, home.with_suffix(".backup"))
    return lambda: shutil.copytree(backup, home, dirs_exist_ok=True)


def assert_refused(simulation, files, role, **reading):
    offers, ends = len(simulation.packets("offer")), simulation.run(*files, **reading)
    assert all("restored from an old backup" in str(ends[side]) for side in PEER)
    assert len(simulation.packets("offer")) == offers
    with simulation.keys(role) as database:
        for use in (lambda keys: keys.take(1), lambda keys: keys.fetch([])):
            with pytest.raises(PoolError, match="old copy"):
                use(KeyStore(database))
    simulation.take(PEER[role], 1)


@pytest.mark.parametrize("role", PEER)
@pytest.mark.parametrize("use", ["take", "fetch", "cede", "expire", "spend"])
def test_any_use_since_the_backup_exposes_it(tmp_path, role, use):
    simulation, files = with_keys(tmp_path)
    restore, commits = back_up(simulation, role), simulation.status(role).commits
    simulation.take(role if use == "take" else PEER[role], 1)
    with simulation.keys(role) as database, database.transaction():
        keys = KeyStore(database)
        if use == "cede":
            keys.save(keys.counts().after_ceding(1))
        elif use == "expire":
            keys.expire(keys.shares(2)[1], 1)
    if use == "fetch":
        simulation.fetch(role)
    elif use == "spend":
        write_bits(tmp_path, "a", noisy_bits(512, 0, 2), "ab")
    assert simulation.run(*files) == DONE
    assert simulation.status(role).commits == commits
    restore()
    assert_refused(simulation, files, role)
    assert problems(audit(tmp_path, simulation.log())) == {}


def test_a_stretch_that_was_cut_off_exposes_it(tmp_path):
    simulation, files = with_keys(tmp_path)
    restore = back_up(simulation, "alice")

    def fail(_, step):
        if step == "after sending W2":
            raise PoolError("the power fails")

    simulation.on_step = fail
    simulation.run(*write_bits(tmp_path, "a", noisy_bits(4096, 0, 2), "ab"))
    simulation.on_step = lambda role, step: None
    restore()
    assert_refused(simulation, files, "alice")


def test_rows_that_were_spent_in_aligning_expose_it(tmp_path):
    simulation = Simulation(tmp_path, plan_for_events())
    files = [write_log(tmp_path / f"{role}.csv", np.arange(6000)) for role in PEER]
    assert simulation.run(*files, **INDEXED) == DONE
    restore, used = back_up(simulation, "alice"), simulation.status("alice").samples_used
    for path, first in zip(files, (6000, 6001), strict=True):
        write_log(path, np.arange(first, 12_000, 2), mode="a")
    simulation.run(*files, **INDEXED)
    assert simulation.status("alice").samples_used == used
    restore()
    assert_refused(simulation, files, "alice", **INDEXED)


def test_restoring_the_peer_too_does_not_clear_a_refusal(tmp_path):
    simulation, files = with_keys(tmp_path)
    restore_alice, restore_bob = (back_up(simulation, role) for role in PEER)
    simulation.take("alice", 1)
    assert simulation.run(*files) == DONE
    for restore in (restore_alice, restore_bob):
        restore()
        simulation.handed_out["bob"].clear()
        assert_refused(simulation, files, "alice")


def test_running_services_write_little_and_notice_a_pool_that_is_put_back(tmp_path):
    simulation, files = with_keys(tmp_path)
    restore, writes = back_up(simulation, "alice"), []

    async def script():
        await sleep(5)
        simulation.on_step = lambda role, step: step == "after storing" and writes.append(role)
        await sleep(30)
        assert not writes
        for _ in range(20):
            simulation.take("alice", 1)
            await sleep(0.1)
        await sleep(5)
        assert writes in (["bob"], ["bob"] * 2)
        restore()
        await sleep(10)
        alice, bob = simulation.states()
        assert alice.startswith("agreement failed") and "Alice's home was restored" in bob
        assert len(simulation.fetch("bob")) == 20

    simulation.serve(*files, script)


@pytest.mark.parametrize("taken", [0, 3])
def test_a_copy_that_is_moved_over_the_pool_of_a_running_service_is_noticed(tmp_path, taken):
    simulation, files = with_keys(tmp_path)
    pool = simulation.homes["alice"] / "pool.sqlite"

    async def script():
        await sleep(5)
        shutil.copy(pool, tmp_path / "copy")
        simulation.take("alice", taken)
        (tmp_path / "copy").replace(pool)
        await sleep(0.5)
        assert all("was replaced while its service ran" in state for state in simulation.states())
        with simulation.keys("alice") as database:
            assert KeyStore(database).counts().outdated == bool(taken)

    simulation.serve(*files, script)
