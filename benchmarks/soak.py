"""SIGKILLs among Alice, Bob and Mosquitto, while keys are agreed and taken."""

import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from benchmarks.figures import Bench
from benchmarks.services import prepare, run_services
from dyadkey import KeyUnavailableError, read_status
from dyadkey.protocol.key_ids import key_number, parse_id
from dyadkey.service.pool.keys import Key, open_keys
from dyadkey.service.pool.records import read_totals
from dyadkey.trials import simulation as sources
from tests.support.processes import ROLES, Broker, Pair, wait_until

KILLS = 200


def run(bench: Bench) -> None:
    source, folder = sources.blocks(), bench.new_folder()
    source = replace(source, plan=source.plan.model_copy(update={"batch": 2**13}))
    files = dict(zip(ROLES, prepare(folder, source, 100_000_000), strict=True))
    stop = threading.Event()
    with Broker(folder) as broker, Pair(folder, folder / "plan.toml", broker.url) as pair:
        homes = list(pair.homes.values())
        with ThreadPoolExecutor() as threads:
            takers = [threads.submit(_keep_taking, home, stop) for home in homes]
            try:
                kills = _kill_at_random(pair, broker, files)
            finally:
                stop.set()
        taken = [taker.result() for taker in takers]

    fetched = []
    for keys, home, peer in zip(taken, homes, homes[::-1], strict=True):
        with open_keys(home) as own, open_keys(peer) as other:
            keys += own.take(None)
            fetched += other.fetch([key.id for key in keys])
    handed_out, status = taken[0] + taken[1], read_status(homes[0])
    numbers = {key_number(parse_id(key.id)) for key in handed_out}
    bench.show(f"kills: {', '.join(f'{n} {who}' for who, n in kills.items())}", kills.total())
    bench.show("commits", status.commits)
    bench.show("keys", status.keys_agreed, least=1)
    bench.show("that differ", sum(a != b for a, b in zip(handed_out, fetched, strict=True)), most=0)
    bench.show("that repeat", len(handed_out) - len({key.secret for key in handed_out}), most=0)
    bench.show("that are missing", len(set(range(status.keys_agreed)) - numbers), most=0)
    bench.show("reserve at the end", status.reserve, "commits", least=32)


def lost_samples(bench: Bench, samples: int = 200_000_000, kills: int = 30) -> None:
    """The plan keeps its sizes. Each kill waits for its share of the samples to be spent."""
    folder, chance = bench.new_folder(), random.Random(1)
    files = dict(zip(ROLES, prepare(folder, sources.blocks(), samples), strict=True))
    calm = run_services(list(files.values()), bench.broker.url, "calm").status.keys_agreed
    with Broker(folder) as broker, Pair(folder, folder / "plan.toml", broker.url) as pair:
        services = {role: pair.start(role, path, "--follow") for role, path in files.items()}
        with open_keys(pair.homes["alice"]) as keys:
            for due in sorted(chance.randrange(samples * 9 // 10) for _ in range(kills)):
                wait_until(lambda due=due: read_totals(keys.database).samples > due, pause=0.01)
                victim = chance.choice([*ROLES, "broker"])
                if victim == "broker":
                    broker.process.kill()
                    broker.start()
                else:
                    services[victim].kill()
                    services[victim] = pair.start(victim, files[victim], "--follow")
        wait_until(lambda: all(map(_is_used_up, pair.homes.values())), timeout=600, pause=0.5)
        rough = read_status(pair.homes["bob"]).keys_agreed
    bench.show(f"keys lost to {kills} SIGKILLs", 100 * (1 - rough / calm), "%", most=20)


def _is_used_up(home: Path) -> bool:
    status = read_status(home)
    return status.state == "waiting for samples" and (status.seconds_since_commit or 0) > 3


def _kill_at_random(pair: Pair, broker: Broker, files: dict[str, Path]) -> Counter[str]:
    chance, kills = random.Random(1), Counter[str]()
    services = {role: pair.start(role, path) for role, path in files.items()}

    def await_a_commit() -> None:
        before = read_status(pair.homes["alice"]).commits
        wait_until(lambda: read_status(pair.homes["alice"]).commits > before + 1, pause=0.02)

    for _ in range(KILLS):
        if chance.random() < 0.7:  # the other kills hit a start-up or a recovery
            await_a_commit()
        time.sleep(0.2 * chance.random())
        victim = chance.choice([*ROLES, "broker"])
        kills[victim] += 1
        if victim == "broker":
            broker.process.kill()
            broker.start()
        else:
            assert services[victim].popen.poll() is None, services[victim].output
            services[victim].kill()
            services[victim] = pair.start(victim, files[victim])
    await_a_commit()

    # The last commit may be half done, so let both finish it with no new samples to go on with.
    for role, service in services.items():
        service.kill()
        files[role].write_bytes(files[role].read_bytes()[: 2**14])
    pair.run_once(*files.values())
    return kills


def _keep_taking(home: Path, stop: threading.Event) -> list[Key]:
    taken: list[Key] = []
    with open_keys(home) as keys:
        while not stop.wait(0.03):
            with suppress(KeyUnavailableError):
                taken += keys.take(5)
    return taken
