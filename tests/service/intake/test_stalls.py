"""Neither an awkward rotation nor a faulty offer stops the keys for good."""

from asyncio import sleep

import numpy as np
import pytest

from dyadkey.protocol.wire.offers import pack_places
from dyadkey.service.agreement.loop import Agreement
from tests.support.rows import DONE, INDEXED, logs, plan_for_events, rotate, write_log
from tests.support.simulation import Simulation

UNINDEXED = {"column": "value"}


def used_from(discussed, event):
    return np.count_nonzero(discussed.each_once() >= event)


def test_a_restart_over_the_rotation_of_a_log_that_is_exactly_spent(
    tmp_path, simulation, discussed
):
    files = logs(tmp_path, 0, 4096)

    async def script():
        await sleep(3)
        async with simulation.stopped("bob"):
            rotate(*files)
            logs(tmp_path, 4096, 14_000)
            await sleep(3)
        await sleep(10)

    simulation.serve(*files, script, **UNINDEXED)
    assert used_from(discussed, 4096) > 7000 and len(simulation.published) < 200


def test_one_log_is_exactly_spent_and_the_other_has_a_few_rows_more(
    tmp_path, simulation, discussed
):
    files = logs(tmp_path, 0, 4096)
    write_log(files[1], np.arange(4096, 4101), mode="a")

    async def script():
        await sleep(3)
        rotate(*files)
        logs(tmp_path, 5000, 9000)
        for start in range(9000, 17_000, 2000):
            await sleep(3)
            logs(tmp_path, start, start + 2000, "a")
        await sleep(3)

    simulation.serve(*files, script, **UNINDEXED)
    assert used_from(discussed, 5000) > 9000
    assert simulation.run(*logs(tmp_path, 17_000, 20_000, "a"), **UNINDEXED) == DONE
    assert used_from(discussed, 17_000) > 2000


def test_a_log_outgrows_the_buffer_and_is_rotated_while_the_peer_is_down(tmp_path, discussed):
    simulation, files = Simulation(tmp_path, plan_for_events(batch=2**15)), logs(tmp_path, 0, 4000)

    async def script():
        await sleep(3)
        async with simulation.stopped("bob"):
            logs(tmp_path, 4000, 80_000, "a")
            await sleep(3)
            rotate(*files)
            logs(tmp_path, 80_000, 90_000)
            await sleep(3)
        await sleep(60)

    simulation.serve(*files, script, **UNINDEXED)
    assert used_from(discussed, 80_000) > 7000


def test_a_side_misses_a_short_log_that_was_never_discussed(tmp_path, simulation, discussed):
    files = logs(tmp_path, 0, 300)

    async def script():
        await sleep(2)
        rotate(*files)
        logs(tmp_path, 300, 900)
        await sleep(2)
        async with simulation.stopped("bob"):
            rotate(*files)
            logs(tmp_path, 900, 1000)
            await sleep(2)
        for start in range(1000, 17_000, 4000):
            logs(tmp_path, start, start + 4000, "a")
            await sleep(2)

    simulation.serve(*files, script, **UNINDEXED)
    assert used_from(discussed, 1000) > 13_000


def test_the_rows_that_wait_are_used_though_the_next_log_is_refused(
    tmp_path, simulation, discussed
):
    files = logs(tmp_path, 0, 9000)

    async def script():
        await sleep(3)
        async with simulation.stopped("bob"):
            logs(tmp_path, 9000, 30_000, "a")
            await sleep(3)
            rotate(files[0])
            write_log(files[0], np.arange(100, 9000))
            await sleep(3)
        await sleep(30)
        assert "resemble a recording" in simulation.states()[0]

    simulation.serve(*files, script, **INDEXED)
    assert used_from(discussed, 9000) > 19_000


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"recordings": 2**63 - 2}, "number of recordings is impossible"),
        ({"recording": 2**63 - 2}, "number of recordings is impossible"),
        ({"file_starts": pack_places([1] * 1000)}, "lists of files or of reference samples"),
        ({"set_aside": pack_places([0, 1] * 1000)}, "lists of files or of reference samples"),
        ({"set_aside": pack_places([0])}, "lists of files or of reference samples"),
        ({"file_starts": b"\0"}, "a message holds 1 bytes"),
        ({"file_starts": pack_places([0])}, None),
        ({"set_aside": pack_places([0, 2**32 - 1])}, None),
        ({"since_reference": 2**63 - 1}, None),
        ({"available": 2**63 - 1, "sifts": True}, None),
    ],
)
def test_a_faulty_offer_does_no_lasting_harm(tmp_path, simulation, discussed, change, fault):
    """An offer that is odd but possible may cost rows, and need not be named as a fault."""
    offer = Agreement._offer

    async def altered(agreement):
        honest = await offer(agreement)
        return honest.model_copy(update=change) if agreement._role == "bob" else honest

    async def script():
        await sleep(0.8)
        state = simulation.states()[0]
        assert "internal error" not in state
        if fault:
            assert state.startswith("peer faulty: Bob") and fault in state

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Agreement, "_offer", altered)
        simulation.serve(*logs(tmp_path, 0, 9000), script, **UNINDEXED)
    assert simulation.run(*logs(tmp_path, 10_000, 16_000), **UNINDEXED) == DONE
    assert used_from(discussed, 10_000) > 4000
