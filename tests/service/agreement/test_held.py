"""A restart loses only the stretch under discussion, and after a crash that one is short."""

from asyncio import sleep
from itertools import count

import numpy as np
import pytest

from dyadkey.protocol.wire.packets import seal, unseal
from dyadkey.service.agreement import batch
from dyadkey.service.agreement.pacing import SlowStart
from dyadkey.service.pool.held import load_held
from tests.eavesdropper.runs import altered, audit, body_of, positions, problems
from tests.support.plans import draw_pairs, noisy_bits, plan_of, write_bits
from tests.support.simulation import Crash, Simulation

DONE = {"alice": None, "bob": None}
SMALL = {"batch": 512, "min_batch": 512}
PUBLIC_LENGTHS = plan_of(scheme="common", assumption="iid", alphabet=2, block=256, **SMALL)
SECRET_LENGTHS = plan_of(scheme="common", assumption="table", weights=[2, 1, 1], batch=1024)
SECRET_LENGTHS = SECRET_LENGTHS.model_copy(update=SMALL)


def samples_for(plan, stretches):
    """The first stretch is set aside as reference samples."""
    weights = plan.weights or (1, 1)
    return draw_pairs([[x, x, w] for x, w in enumerate(weights)], 512 * stretches, seed=1)[0]


def run_on(simulation, samples):
    path = simulation.homes["alice"].with_name("samples.npy")
    np.save(path, samples)
    return simulation.run(path, path)


def stored(simulation, role):
    with simulation.keys(role) as database:
        query = "SELECT count(*) FROM records WHERE name LIKE 'gathered%'"
        return database.sql.execute(query).fetchone()[0]


def restarting(folder, plan, stretches=12):
    """Both sides stop after each stretch."""
    simulation, samples = Simulation(folder, plan), samples_for(plan, stretches)
    for stop in range(512, len(samples) + 1, 512):
        run_on(simulation, samples[:stop])
    return simulation


@pytest.mark.parametrize("plan", [PUBLIC_LENGTHS, SECRET_LENGTHS], ids=["public", "secret"])
def test_restarts_between_stretches_change_no_key_and_the_audit_follows(tmp_path, plan):
    steady, restarted = Simulation(tmp_path / "steady", plan), restarting(tmp_path / "not", plan)
    run_on(steady, samples_for(plan, 12))
    keys = restarted.drain()
    assert keys == steady.drain() and len(keys) > 3
    assert restarted.status("bob").ledger == steady.status("bob").ledger

    report = audit(tmp_path, restarted.log(), keys)
    assert problems(report) == {}
    assert report.pairs[0].recount == report.pairs[0].claimed


@pytest.mark.parametrize("victim", ["alice", "bob"])
@pytest.mark.usefixtures("no_costly_health_tests")
def test_a_crash_at_any_step_loses_at_most_one_stretch(tmp_path, victim):
    samples, uneven = samples_for(PUBLIC_LENGTHS, 7), set()
    for fatal in count():
        simulation, steps = Simulation(tmp_path / str(fatal), PUBLIC_LENGTHS), count()

        def on_step(role, step, fatal=fatal, steps=steps):
            if role == victim and step != "before storing" and next(steps) == fatal:
                raise Crash

        simulation.on_step = on_step
        assert run_on(simulation, samples) == DONE
        left, status = stored(simulation, "alice"), simulation.status("alice")
        assert left == stored(simulation, "bob") and not status.failed_commits
        assert status.rounds // 2 + left >= 5 and status.keys_agreed  # a stretch has two rounds
        assert problems(audit(tmp_path, simulation.log(), simulation.drain())) == {}
        resumed = {packet.body.labels for packet in simulation.packets("resume")[2:]}
        uneven.add(len(resumed) > 1)
        if not simulation.crashes:
            break
    assert uneven == {True, False}


def test_the_tag_of_a_commit_covers_what_was_said_in_earlier_sessions(tmp_path):
    simulation, samples = Simulation(tmp_path, PUBLIC_LENGTHS), samples_for(PUBLIC_LENGTHS, 4)

    def tamper(_, payload):  # it changes no key bit
        packet = unseal(payload, None)
        if packet.body.type != "W1":
            return [payload]
        body = packet.body.model_copy(update={"rounds": 9})
        return [seal(packet.model_copy(update={"body": body}), simulation.link_key)]

    simulation.tamper = tamper
    run_on(simulation, samples[:1024])
    simulation.tamper = lambda _, payload: [payload]
    run_on(simulation, samples)
    assert [packet.body.verdict for packet in simulation.packets("ack")] == ["transcripts differ"]
    assert not simulation.drain() and not stored(simulation, "bob")


@pytest.mark.parametrize("ending", ["commit", "abandonment"])
def test_stored_bits_leave_no_trace(tmp_path, monkeypatch, ending):
    simulation, samples = Simulation(tmp_path, PUBLIC_LENGTHS), samples_for(PUBLIC_LENGTHS, 4)
    purposes, store = [], batch.store_held
    monkeypatch.setattr(batch, "store_held", lambda *a: purposes.append(a[3]) or store(*a))
    run_on(simulation, samples[: 1536 if ending == "commit" else 1024])
    with simulation.keys("bob") as database:
        bits = load_held(database, purposes[0])[-1].material.bits
        assert not load_held(database, purposes[0][:-1] + "1")  # the next commit's
    trace = np.packbits(bits).tobytes()[-20:-1]  # the first bits go to the reserve

    def homes_with_traces():
        files = [list(home.glob("pool*")) for home in simulation.homes.values()]
        return sum(any(trace in path.read_bytes() for path in paths) for paths in files)

    def nothing_is_stored_beside_keys(role, step):
        if step == "after storing" and simulation.status(role).keys_agreed:
            assert not stored(simulation, role)

    assert homes_with_traces() == 2
    simulation.on_step = nothing_is_stored_beside_keys
    if ending == "abandonment":
        monkeypatch.setattr(batch, "_MAX_STRETCHES", 1)
    run_on(simulation, samples if ending == "commit" else samples[:1536])
    assert bool(simulation.drain()) == (ending == "commit")
    assert homes_with_traces() == 0


def test_the_audit_notices_a_stretch_in_two_commits_or_missing_from_the_log(tmp_path):
    messages = restarting(tmp_path, PUBLIC_LENGTHS, stretches=9).log()
    resumes = {sender: positions(messages, "resume", sender) for sender in ("alice", "bob")}
    late = messages[resumes["alice"][2] - 6 :]
    assert audit(tmp_path, late).verdict == "incomplete"

    spent = body_of(messages[resumes["alice"][2]]).labels
    for at in resumes.values():
        messages = altered(messages, at[6], labels=spent)
    assert "goes into the next one too" in problems(audit(tmp_path, messages))["samples"]


def test_stretches_start_short_only_after_a_session_was_cut_off(tmp_path):
    plan = plan_of(scheme="common", assumption="iid", alphabet=2, batch=2**19)
    simulation, files = Simulation(tmp_path, plan), write_bits(tmp_path, "a", noisy_bits(0, 0, 0))

    async def script():
        for seed in (1, 2):
            write_bits(tmp_path, "a", noisy_bits(2**19, 0, seed), "ab")
            await sleep(10)
            async with simulation.stopped("bob"):
                pass

    simulation.serve(*files, script)
    sizes = [packet.body.rounds for packet in simulation.packets("W1")]
    assert len(sizes) == 3 and sizes[0] > 500 and sizes[2] <= sizes[1] == 256


def test_thirty_crashes_at_the_worst_moments_lose_under_a_fifth():
    plan = plan_of(scheme="hashed", assumption="iid", alphabet=2)
    spent = lost = 0
    for crash in range(1, 31):
        slow_start = SlowStart(plan, interrupted=crash > 1)
        while spent < crash * 200_000_000 // 30:
            spent += (stretch := min(slow_start.most_samples, plan.batch))
            slow_start.record(stretch)
        lost += stretch
    assert plan.batch > 8_000_000 and lost < 0.15 * spent
    slow_start.record(100_000_000)
    assert slow_start.most_samples >= plan.batch
