"""A new plan, one host at a time."""

from asyncio import sleep

import pytest

from dyadkey.protocol.errors import DyadkeyError, InputError
from dyadkey.service.home.plan_file import load_plan
from dyadkey.service.home.replan import replan
from dyadkey.service.status import sole_service
from tests.eavesdropper.runs import NEARBY, audit, problems
from tests.support.logs import INDEXED, Logs
from tests.support.plans import plan_of
from tests.support.simulation import Simulation

OLD = plan_of(scheme="common", assumption="iid", alphabet=2, block=256)
NEW = plan_of(
    scheme="common", assumption="table", weights=[1, 1], quantiser={"alice": [0.5], "bob": [0.5]}
)


async def change(simulation, role, plan):
    async with simulation.stopped(role):
        assert replan(simulation.homes[role], plan)
        simulation.plans[role] = load_plan(simulation.homes[role] / "plan.toml")
    await sleep(10)


@pytest.mark.parametrize("index", ["seq", None])
def test_the_sides_wait_for_each_other_and_no_row_is_spent_again(tmp_path, index):
    simulation, logs = Simulation(tmp_path, OLD), Logs(tmp_path)

    async def script():
        logs.grow(16_384)
        await sleep(10)
        await change(simulation, "bob", NEW)
        logs.grow(16_384)
        await sleep(100)
        assert all(state.startswith("plans differ") for state in simulation.states())
        assert simulation.status("bob").samples_used <= 16_384
        await change(simulation, "alice", NEW)

    simulation.serve(*logs.files, script, **INDEXED | {"index": index})
    assert 30_000 < simulation.status("bob").samples_used <= 32_768
    report = audit(tmp_path, simulation.log(), keys := simulation.drain())
    assert problems(report) == {} and report.pairs[0].new_keys == len(keys) > 80
    assert any("the plan changes, in: assumption" in note for note in report.notes)


@pytest.mark.parametrize("lost", [b'"type":"commit"', b'"type":"ack"'])
def test_a_commit_under_way_is_finished_while_the_plans_differ(tmp_path, lost):
    simulation, logs = Simulation(tmp_path, OLD), Logs(tmp_path)

    async def script():
        simulation.tamper = lambda _, payload: [] if lost in payload else [payload]
        logs.grow(8192)
        await sleep(10)
        assert simulation.agreed() == 0
        async with simulation.stopped("alice"):
            replan(simulation.homes["alice"], NEW)
            simulation.plans["alice"], simulation.tamper = NEW, lambda _, payload: [payload]
        await sleep(10)
        assert all(state.startswith("plans differ") for state in simulation.states())

    simulation.serve(*logs.files, script, **INDEXED)
    report = audit(tmp_path, simulation.log(), keys := simulation.drain())
    assert problems(report) == {} and report.pairs[0].new_keys == len(keys) > 10


def test_a_long_table_is_swapped_with_its_plan(tmp_path):
    wide = {"scheme": "correlated", "assumption": "iid", "alphabet": 256}
    plans = [plan_of(**wide, joint=NEARBY), plan_of(**wide, joint=NEARBY[1:]), OLD]
    home = Simulation(tmp_path, plans[0]).homes["alice"]
    assert replan(home, plans[0]) == []
    for plan in plans[1:]:
        assert "joint" in replan(home, plan)
        assert load_plan(home / "plan.toml") == plan
        assert len(list(home.glob("*.csv"))) == bool(plan.joint)
    assert (home / "plan.toml").stat().st_mode & 0o777 == 0o600 and not list(home.glob(".*"))


def test_a_running_home_and_a_static_source_are_refused(tmp_path):
    static = OLD.model_copy(update={"static": True})
    home = Simulation(tmp_path, static).homes["alice"]
    with sole_service(home), pytest.raises(DyadkeyError, match="stop it first"):
        replan(home, NEW)
    with pytest.raises(InputError, match="static = true"):
        replan(home, NEW)
    assert load_plan(home / "plan.toml").static
