"""What offers and landmarks disclose reaches the ledger, and the audit recounts it."""

import numpy as np
import pytest

from dyadkey.service.intake import exchange, screening
from dyadkey.service.intake.charges import after
from tests.eavesdropper.runs import audit, problems
from tests.support.plans import plan_of
from tests.support.rows import DONE, INDEXED, Discussed, write_log
from tests.support.simulation import Crash, Simulation

BITS = {"alphabet": 2, "quantiser": {"alice": [1], "bob": [1]}, "batch": 4096, "min_batch": 2048}
PLANS = {
    "bounded": {"scheme": "hashed", "block": 128},
    "iid": {"scheme": "hashed", "block": 128},
    "table": {"scheme": "common", "weights": [1, 1], "block": 1},
}


def pair(folder, assumption):
    return Simulation(folder, plan_of(assumption=assumption, **BITS, **PLANS[assumption]))


def run(simulation, folder, first=0, mode="w"):
    """The counter wraps, so the sides begin with landmarks."""
    events = first + np.arange(10_000)
    files = [write_log(folder / f"{role}.csv", events, events % 256, mode) for role in DONE]
    assert simulation.run(*files, **INDEXED) == DONE


def claims(simulation, sender):
    return [p.body.disclosed for p in simulation.packets("screened") if p.sender == sender]


def test_a_charge_stands_until_its_rows_are_spent():
    assert after([(9, 1), (10, 2), (11, 3)], 10) == [(1, 3)]


def test_with_memory_a_landmark_keeps_its_distance_and_is_charged(tmp_path, monkeypatch):
    discussed, simulation = Discussed.watch(monkeypatch), pair(tmp_path, "bounded")
    run(simulation, tmp_path)
    for role in DONE:
        assert round(discussed.values[role][0][0] % 1 * 2**20) == 128 + 512
        assert claims(simulation, role) == [812 + 65 + 2, 65 + 2]
    assert [stretch.disclosed for stretch in discussed.stretches["bob"]] == [1758, 134]
    assert not problems(audit(tmp_path, simulation.log())) and simulation.drain()


@pytest.mark.parametrize("assumption", ["iid", "table"])
def test_exact_extraction_amplifies_just_the_stretches_that_were_searched(tmp_path, assumption):
    simulation = pair(tmp_path, assumption)
    run(simulation, tmp_path)
    run(simulation, tmp_path, 10_000, "a")
    assert claims(simulation, "alice") == claims(simulation, "bob") == [65, 65, 65, 0, 0]
    assert len(simulation.packets("amplify")) == 3
    keys = simulation.drain()
    assert len(keys) > 30 and not problems(audit(tmp_path, simulation.log(), keys))


@pytest.mark.parametrize("assumption", ["bounded", "iid"])
@pytest.mark.parametrize("telling", [True, False])
def test_steps_that_tell_the_rows_are_charged_although_a_mean_hides_it(
    tmp_path, assumption, telling
):
    """Each value follows from the step before it, but no mean follows from the mean step."""
    generator = np.random.default_rng(1)
    steps, others = generator.integers(0, 8, (2, 40_000))
    values = np.array([0, 7, 7, 0, 7, 0, 0, 7])[steps if telling else others]
    rows = np.column_stack([np.cumsum(1 + steps), values])
    np.savetxt(log := tmp_path / "log.csv", rows, "%d", ",", header="seq,value", comments="")
    fields = BITS | PLANS[assumption] | {"quantiser": {"alice": [3.4], "bob": [3.4]}}
    plan = plan_of(assumption=assumption, **fields, transform={"mean_of": 4})
    simulation = Simulation(tmp_path, plan)
    simulation.run(log, log, **INDEXED)
    assert not problems(audit(tmp_path, simulation.log()))
    if telling:  # Each of the four bits in a mean is given away.
        assert not simulation.drain() and claims(simulation, "bob")[0] > 3.9 * 4096
    else:
        assert len(simulation.drain()) > 10 and max(claims(simulation, "bob")) < 64


@pytest.mark.parametrize(("sent", "owed"), [("landmark", 812), ("located", 812 + 65)])
def test_a_charge_is_stored_before_its_message_is_sent(tmp_path, sent, owed):
    simulation, stored = pair(tmp_path, "bounded"), []

    def on_step(role, step):
        if (role, step) == ("alice", f"after sending {sent}") and not stored:
            with simulation.keys(role) as database:
                stored.extend(bits for _, bits in database.read("spent")["charges"])
            raise Crash

    simulation.on_step = on_step
    run(simulation, tmp_path)
    assert sum(stored) == owed
    assert not problems(audit(tmp_path, simulation.log())) and simulation.drain()


@pytest.mark.parametrize(
    ("module", "name", "too_little"),
    [
        (exchange, "landmark_bits", 811),
        (exchange, "located_bits", 64),
        (screening, "offer_bits", 1),
        (screening, "after", []),
    ],
)
def test_the_audit_finds_a_charge_that_both_sides_understate(
    tmp_path, monkeypatch, module, name, too_little
):
    monkeypatch.setattr(module, name, lambda *_: too_little)
    run(simulation := pair(tmp_path, "bounded"), tmp_path)
    assert "before a stretch, and the" in problems(audit(tmp_path, simulation.log()))["ledger"]
