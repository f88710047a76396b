"""A live source with every fault mixed in, beside a pair that gets the same rows clean."""

import random
import re
import resource
import signal
import time
from collections import Counter, deque
from contextlib import ExitStack, suppress
from itertools import cycle
from pathlib import Path
from statistics import median

from benchmarks.figures import Bench
from dyadkey import KeyUnavailableError, read_status
from dyadkey.service.pool.keys import Key, open_keys
from tests.support.logs import HEADER, LOG_FAULTS, Logs
from tests.support.processes import DYADKEY, ROLES, Broker, Pair, Process, wait_until

RATE = 10_000  # rows a second
TICK = 0.25  # seconds
FAULT_EVERY = 5.0
MEMORY_CAP = 2**29  # bytes of data for each service; more is refused
PLAN = (
    'scheme = "correlated"\nassumption = "iid"\nalphabet = 2\n'
    "joint = [[0, 0, 49], [0, 1, 1], [1, 0, 1], [1, 1, 49]]\n"
)
_OTHER_PLAN = PLAN + "[quantiser]\nalice = [0.5]\nbob = [0.5]\n"
_FLAGS = "--follow", "--format", "text", "--column", "bit", "--index", "seq", "--max-keys", 2000
_PASSING = (*LOG_FAULTS, "missing log", "SIGHUP", "broker killed")
_STOPPING = ("SIGKILL", "SIGKILL", "replan")  # in the first half only, or they would hide a leak


def run(bench: Bench, seconds: float = 600) -> None:
    chance, ticks = random.Random(1), int(seconds / TICK)
    with ExitStack() as stack:
        clean, rough = (_Site(bench.new_folder(), stack) for _ in range(2))
        rough.logs.modulus = 2**17  # it wraps every 13 s
        for site in (clean, rough):
            site.warm_up()
        early = cycle(chance.sample([*_PASSING, *_STOPPING], len(_PASSING) + len(_STOPPING)))
        late = cycle(chance.sample(_PASSING, len(_PASSING)))
        every = int(min(FAULT_EVERY, seconds / 30) / TICK)
        faults, memory, start = Counter[str](), [], time.monotonic()
        for tick in range(ticks):
            time.sleep(max(0.0, start + tick * TICK - time.monotonic()))
            clean.logs.grow(int(RATE * TICK))
            lines = rough.logs.lines(int(RATE * TICK))  # the same seed, and so the same bits
            if tick % every == every - 1:
                faults[fault := next(early if tick < ticks / 2 else late)] += 1
                rough.strike(fault, lines, chance)
            rough.write(lines)
            for site in (clean, rough):
                site.consume()
            memory.append(max(map(_resident, rough.services.values())))
        for site in (clean, rough):
            site.finish()

    status, tenth = read_status(rough.pair.homes["alice"]), ticks // 10
    before, after = median(memory[6 * tenth : 7 * tenth]), median(memory[-tenth:])
    distinct = {key.secret for key in rough.taken}
    bench.show(f"faults, of {len(faults)} kinds", faults.total())
    bench.show("rows skipped by Alice", status.rows_skipped)
    bench.show("keys of the clean run", len(clean.taken), least=1)
    bench.show("keys with faults", 100 * len(rough.taken) / len(clean.taken), "%", least=85)
    bench.show("that differ", rough.differing, most=0)
    bench.show("that repeat", len(rough.taken) - len(distinct), most=0)
    bench.show("that are missing", status.keys_agreed - len(rough.taken), most=0)
    bench.show("peak memory", max(memory), "MB")
    bench.show("growth over the last third", after - before, "MB", most=10)


class _Site:
    """A broker, two services on growing logs, and a consumer who takes all keys at Alice's."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self.broker = stack.enter_context(Broker(folder))
        self.pair = stack.enter_context(Pair(folder, PLAN, self.broker.url))
        self.logs = Logs(folder, seed=1, error_rate=0.02)
        self.services: dict[str, Process] = {}
        self.taken: list[Key] = []
        self.differing = 0
        self._pools = {r: stack.enter_context(open_keys(self.pair.homes[r])) for r in ROLES}
        self._unfetched: deque[list[Key]] = deque()
        self._plans = cycle([_OTHER_PLAN, PLAN])
        self._replanning: list[str] = []
        self._replan: Process | None = None
        self._away: dict[str, int] = {}  # ticks until a missing log is back

    def warm_up(self) -> None:
        for role in ROLES:
            self._start(role)
        self.logs.grow(30_000)
        wait_until(lambda: self._pools["alice"].counts().agreed, timeout=600)

    def strike(self, fault: str, lines: dict[str, list[str]], chance: random.Random) -> None:
        role = chance.choice(ROLES)
        if fault in LOG_FAULTS:
            self.logs.suffer(fault, lines, chance)
        elif fault == "broker killed":
            self.broker.process.kill()
            self.broker.start()
        elif fault == "missing log":
            self.logs.paths[role].unlink()
            self._away[role] = 4
        elif self._replanning:
            return
        elif fault == "SIGHUP":
            if "connected to" in self.services[role].output:  # by then it has its handler
                self.services[role].popen.send_signal(signal.SIGHUP)
        elif fault == "SIGKILL":
            self.services[role].kill()
            self._start(role)
        else:
            (self.pair.folder / "new.toml").write_text(next(self._plans))
            self._replanning = list(ROLES)

    def write(self, lines: dict[str, list[str]]) -> None:
        for role in list(self._away):
            self._away[role] -= 1
            if self._away[role]:
                del lines[role]
            else:
                del self._away[role]
                self.logs.paths[role].write_text(HEADER)
        self.logs.write(lines)
        self._go_on_replanning()
        for role, service in self.services.items():
            assert service.popen.poll() is None or role in self._replanning[:1], service.output

    def consume(self, first: str = "alice", second: str = "bob") -> None:
        if keys := self._pools[first].take(None):
            self.taken += keys
            self._unfetched.append(keys)
        with suppress(KeyUnavailableError):  # their commit has yet to arrive
            while self._unfetched:
                theirs = self._pools[second].fetch([key.id for key in self._unfetched[0]])
                self.differing += sum(map(Key.__ne__, self._unfetched.popleft(), theirs))

    def finish(self) -> None:
        def is_idle() -> bool:
            self.consume()
            states = {read_status(home).state for home in self.pair.homes.values()}
            idle.append(states == {"waiting for samples"} and not self._unfetched)
            return len(idle) == idle.maxlen and all(idle)

        idle = deque[bool](maxlen=8)
        self.logs.write({role: [""] for role in self._away})
        wait_until(is_idle, timeout=300, pause=TICK)
        assert [service.stop() for service in self.services.values()] == [0, 0]
        self.consume()
        self.consume("bob", "alice")
        assert not self._unfetched

    def _start(self, role: str) -> None:
        service = self.services[role] = self.pair.start(role, self.logs.paths[role], *_FLAGS)
        resource.prlimit(service.popen.pid, resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))

    def _go_on_replanning(self) -> None:
        """One host after the other, a step at each tick, while the source goes on."""
        if not self._replanning:
            return
        role, folder = self._replanning[0], self.pair.folder
        if self.services[role].popen.poll() is None:
            self.services[role].kill()
            command = [*DYADKEY, "replan", self.pair.homes[role], "--plan", folder / "new.toml"]
            self._replan = Process(command, folder / "replan.out")
        elif self._replan and self._replan.popen.poll() is not None:
            assert self._replan.wait() == 0, self._replan.output
            self._start(self._replanning.pop(0))


def _resident(service: Process) -> float:
    with suppress(OSError):
        text = Path(f"/proc/{service.popen.pid}/status").read_text()
        if found := re.search(r"VmRSS:\s*(\d+)", text):
            return int(found[1]) * 1024 / 1e6
    return 0.0
