"""A check for secrecy that cannot run is a refusal, unless the user vouches for what it checks."""

import gzip
import os
import socket
from asyncio import sleep
from pathlib import Path

import numpy as np
import pytest

from dyadkey.protocol.errors import InputError
from dyadkey.samples.sources.streams import ByteStream
from dyadkey.service.home.files import make_private
from dyadkey.service.home.settings import Settings
from dyadkey.service.intake.supervisor import SourceSupervisor, check_source
from dyadkey.service.pool.database import Database
from dyadkey.service.trouble import UncheckedError
from dyadkey.service.upgrades import upgrade_home
from tests.service.test_released import simulation_of, unpack
from tests.support.plans import plan_of
from tests.support.rows import plan_for_events, write_log
from tests.support.simulation import Simulation, VirtualLoop

BITS = {"scheme": "common", "assumption": "iid", "alphabet": 2, "block": 128, "min_batch": 512}


@pytest.fixture
def opened():
    """Return a function that opens Alice's source, and gives a function that reads on in it."""
    loop, to_close = VirtualLoop(), []

    def open_source(simulation, samples, **given):
        settings = Settings(broker="mqtt://127.0.0.1", topic="t", samples=samples, **given)
        database = Database(simulation.homes["alice"])
        upgrade_home(database, simulation.plan)
        source = SourceSupervisor(simulation.plan, "alice", database, settings, True, False)
        to_close.extend([source, database])

        def read():
            for _ in range(3):
                loop.run_until_complete(source.fill())
            return source.trouble.cause if source.trouble else len(source.feed.buffer)

        return read

    yield open_source
    for each in (*to_close, loop):
        each.close()


def lines(count, seed, per_line=1):
    bits = np.random.default_rng(seed).integers(0, 2, (count // per_line, per_line))
    return "".join("".join(map(str, row)) + "\n" for row in bits).encode()


def pipe_with(path, data):
    os.mkfifo(path)
    pipe = path.open("r+b", buffering=0)
    pipe.write(data)
    return pipe


@pytest.mark.parametrize("late", [False, True])
def test_from_end_refuses_a_pipe_even_if_it_appears_later(tmp_path, opened, late):
    simulation, path = Simulation(tmp_path, plan_of(**BITS)), tmp_path / "pipe.txt"
    if late:
        read = opened(simulation, path, from_end=True)
        assert "does not exist yet" in read()
    with pipe_with(path, lines(4096, 1)) as pipe:
        assert "--vouch fresh-pipe" in (read if late else opened(simulation, path, from_end=True))()
        pipe.write(lines(4096, 2))
        assert opened(simulation, path, from_end=True, vouch="fresh-pipe")() >= 4096
    path.unlink()
    path.write_bytes(lines(4096, 3))
    assert opened(simulation, path, from_end=True, vouch="fresh-pipe")() == 0


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("old", [2, 4096, 80_000])
@pytest.mark.parametrize("name", ["log.txt", "log.txt.gz"])
def test_from_end_passes_over_all_that_a_file_holds(tmp_path, opened, name, old, late):
    simulation, path = Simulation(tmp_path, plan_of(**BITS)), tmp_path / name
    pack = gzip.compress if name.endswith(".gz") else bytes
    if not late:
        path.write_bytes(pack(lines(old, 1)))
    read = opened(simulation, path, from_end=True)
    if late:
        read()
        path.write_bytes(pack(lines(old, 1)))
    assert read() == 0
    with path.open("ab") as file:
        file.write(pack(lines(4096, 2)))
    assert read() == 4096


def test_a_pipe_cannot_be_compared_with_what_an_old_release_read_otherwise(tmp_path, opened):
    simulation, path = simulation_of(unpack(2, tmp_path) / "csv"), tmp_path / "pipe"
    rows = write_log(tmp_path / "log", np.arange(5000)).read_bytes()
    rows = b"\n".join(line[:11] for line in rows.splitlines()) + b"\n"
    with pipe_with(path, rows) as pipe:
        assert "cannot be read twice" in opened(simulation, path, column="value")()
        pipe.write(rows)
        assert opened(simulation, path, column="value", vouch="fresh-pipe")() == 5000


@pytest.fixture
def names(monkeypatch):
    """Stand in for the resolver, which knows only the names in the returned table."""
    table = {"127.0.0.1": "127.0.0.1"}

    def look_up(host, _):
        if host not in table:
            raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")
        return [(0, 0, 0, "", (table[host], 0))]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    return table


@pytest.mark.parametrize(("sensor", "public"), [("sensor", "127.0.0.1"), ("127.0.0.1", "public")])
def test_a_name_that_does_not_resolve_is_refused(names, sensor, public):
    given = {"broker": f"mqtt://{public}", "topic": "t", "samples": f"mqtt://{sensor}/rssi"}
    with pytest.raises(UncheckedError, match="--vouch separate-broker"):
        check_source(plan_for_events(), Settings(**given))
    check_source(plan_for_events(), Settings(**given, vouch="separate-broker"))
    names.update(sensor="127.0.0.1", public="127.0.0.1")
    with pytest.raises(InputError, match="Samples are secret"):
        check_source(plan_for_events(), Settings(**given, vouch="separate-broker"))


class SilentTopic(ByteStream):
    live = True

    def read(self):
        return b""

    def close(self):
        pass


def test_the_check_of_the_brokers_heals_and_is_repeated_at_a_reload(tmp_path, monkeypatch, names):
    monkeypatch.setattr("dyadkey.samples.sources.source.Topic", lambda *_: SilentTopic())
    simulation, topic = Simulation(tmp_path, plan_for_events()), "mqtt://sensor:1884/rssi"

    async def script():
        await sleep(20)
        assert all("cannot be looked up" in state for state in simulation.states())
        names["sensor"] = "127.0.0.1"
        await sleep(40)
        assert all(state.startswith("waiting for samples") for state in simulation.states())
        simulation.reload("bob", broker=("mqtt://127.0.0.1:1884",))
        await sleep(5)
        assert all("Bob's source has failed" in state for state in simulation.states())

    simulation.serve(topic, topic, script, broker="mqtt://127.0.0.1")


def test_a_mode_that_cannot_be_changed_is_refused(tmp_path, monkeypatch):
    (path := tmp_path / "link.key").touch()
    path.chmod(0o644)
    monkeypatch.setattr(Path, "chmod", lambda *_: None)
    with pytest.raises(InputError, match="--vouch private-home"):
        make_private(path, vouched=False)
    make_private(path, vouched=True)
