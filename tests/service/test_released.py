"""What earlier releases stored still opens, and their services are told to upgrade.

`tests/released/version-1.tar.xz` was made by commit fc6f5d0. It holds a pair at each step of a
commit, with the keys that the pair goes on to release, and the audit log of six plans.
"""

import json
import tarfile
import zlib
from pathlib import Path

import pytest

import dyadkey
from dyadkey.eavesdropper.audit import audit_log
from dyadkey.protocol.wire.packets import seal, unseal
from dyadkey.protocol.wire.terms import Terms
from dyadkey.service.home.files import read_link_key
from dyadkey.service.home.plan_file import load_plan
from tests.support.plans import noisy_bits, plan_of, write_bits
from tests.support.simulation import Simulation

DONE = {"alice": None, "bob": None}
PAIRS = ["settled", "alice-prepared", "bob-prepared", "alice-sent", "bob-settled"]


@pytest.fixture
def released(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "released/version-1.tar.xz") as archive:
        archive.extractall(tmp_path / "released", filter="data")
    return tmp_path / "released"


def simulation_of(folder):
    simulation = Simulation(folder / "new", load_plan(folder / "alice/plan.toml"))
    simulation.homes = {role: folder / role for role in DONE}
    simulation.pair = dyadkey.read_status(folder / "alice").pair
    simulation.link_key = read_link_key(folder / "alice")
    return simulation


def keys_in(folder):
    listed = json.loads((folder / "keys.json").read_text())
    return {name: bytes.fromhex(key) for name, key in listed.items()}


def test_keys_are_taken_from_an_old_home_without_a_service(released):
    folder = released / "settled"
    key = dyadkey.take_key(folder / "alice")
    assert key == dyadkey.fetch_key(folder / "bob", key.id)
    assert key.secret == keys_in(folder)[key.id]
    assert not dyadkey.read_status(folder / "bob").hybrid


@pytest.mark.parametrize("name", PAIRS)
def test_an_old_pair_finishes_its_commit_spends_nothing_twice_and_goes_on(released, name):
    folder = released / name
    simulation, expected = simulation_of(folder), keys_in(folder)
    assert simulation.run(folder / "used-alice.bin", folder / "used-bob.bin") == DONE
    assert not simulation.packets("W1")
    assert simulation.drain() == expected
    assert simulation.run(*write_bits(folder, "used", noisy_bits(8192, 0, 2), "ab")) == DONE
    assert len(simulation.drain()) > 10


def test_an_old_homes_fingerprints_are_erased(released):
    folder = released / "settled"
    simulation = simulation_of(folder)
    with simulation.keys("alice") as database:
        fingerprints = database.read_secret("health")[17:-4]
    simulation.run(folder / "used-alice.bin", folder / "used-bob.bin")
    stored = b"".join(path.read_bytes() for path in (folder / "alice").iterdir() if path.is_file())
    assert len(fingerprints) > 200
    assert not any(fingerprints[at : at + 8] in stored for at in range(0, len(fingerprints), 8))


def test_an_old_log_passes_its_audit(released):
    report = audit_log(released / "eve.jsonl")
    assert report.passed
    assert sorted(pair.new_keys for pair in report.pairs) == [14, 17, 27, 28, 29, 41]
    assert any("kept samples only" in note for note in report.notes)


@pytest.mark.parametrize(("trailer", "older"), [(b"", "Bob"), (b'{"protocol":99,"x":1}', "Alice")])
def test_a_peer_of_another_release_is_told_whom_to_upgrade(tmp_path, trailer, older):
    plan = plan_of(scheme="hashed", assumption="iid", alphabet=2)
    simulation = Simulation(tmp_path, plan)

    def tamper(sender, payload):
        packet = unseal(payload, None)
        if (sender, packet.body.type) != ("bob", "hello"):
            return [payload]
        terms = zlib.compress(Terms.decode(packet.body.plan).plan_text) + trailer
        body = packet.body.model_copy(update={"plan": terms})
        return [seal(packet.model_copy(update={"body": body}), simulation.link_key)]

    simulation.tamper = tamper
    ends = simulation.run(*write_bits(tmp_path, "a", noisy_bits(20_000, 0, 1)))
    assert all(f"upgrade dyadkey on {older}'s host" in str(ends[role]) for role in DONE)
    assert not simulation.packets("W1")
