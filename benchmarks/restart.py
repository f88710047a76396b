"""How long a restart takes to reach the first unspent row, in a short log and in a long one."""

import asyncio
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.figures import Bench
from dyadkey.protocol.plan import Plan
from dyadkey.service.home.pairing import make_pair
from dyadkey.service.home.settings import Settings
from dyadkey.service.intake.supervisor import SourceSupervisor
from dyadkey.service.pool.database import Database
from tests.support.plans import plan_of

_PART = 2**18


def run(bench: Bench, rows: int = 2**22) -> None:
    plan = plan_of(scheme="common", assumption="iid", alphabet=2)
    short, long = (_restart(bench, plan, count) for count in (rows, 4 * rows))
    bench.show("long log against short", long / short, "times", most=1.3)


def _restart(bench: Bench, plan: Plan, rows: int) -> float:
    folder, generator = bench.new_folder(), np.random.default_rng(1)
    make_pair(folder, plan, "mqtt://127.0.0.1")
    with (log := folder / "log.csv").open("w") as file:
        for start in range(0, rows, _PART):
            bits = generator.integers(0, 2, _PART).tolist()
            file.writelines(map("{},{}\n".format, range(start, start + _PART), bits))
    size = f"{log.stat().st_size / 1e6:.0f} MB"
    bench.show(f"first reading of {size}", _seconds(folder, plan, log), "s of CPU")
    bench.show(f"restart on {size}", seconds := _seconds(folder, plan, log), "s of CPU")
    return seconds


def _seconds(folder: Path, plan: Plan, log: Path) -> float:
    settings = Settings(broker=(), topic="t", samples=log, index="1", column="2", from_end=True)
    with closing(Database(folder / "alice")) as database:
        start = time.process_time()
        source = SourceSupervisor(plan, "alice", database, settings, follow=False, once=False)
        asyncio.run(source.fill())
        source.close()
        return time.process_time() - start
