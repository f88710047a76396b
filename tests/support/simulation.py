"""Both agreements with real pools, on a simulated clock and a network that misbehaves by seed."""

import asyncio
import random
import selectors
from collections import Counter
from contextlib import asynccontextmanager, closing, contextmanager
from dataclasses import dataclass
from types import SimpleNamespace
from unittest.mock import patch

from dyadkey.eavesdropper.log import Publish
from dyadkey.protocol.errors import DyadkeyError, SourceError
from dyadkey.protocol.types import PEER
from dyadkey.protocol.wire.link import Credentials, Link
from dyadkey.protocol.wire.packets import unseal
from dyadkey.service.agreement.commits import CommitStore
from dyadkey.service.agreement.loop import Agreement
from dyadkey.service.agreement.reporter import Reporter
from dyadkey.service.home.files import read_link_key
from dyadkey.service.home.pairing import make_pair
from dyadkey.service.home.settings import Settings
from dyadkey.service.link.sessions import Sessions
from dyadkey.service.pool.database import _SETTINGS, Database
from dyadkey.service.pool.keys import KeyStore
from dyadkey.service.status import Activity, read_status

LATENCY = 0.005
_NO_AUTHORITY = SimpleNamespace(write_certificates=lambda *_: None)


class Crash(BaseException):
    """Like a signal, it passes the handlers that keep a service up."""


class _JumpingSelector(selectors.DefaultSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "nothing is left to happen"
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    """Jumps to the next timer, and never sleeps."""

    def __init__(self):
        self._clock = _JumpingSelector()
        super().__init__(self._clock)

    def time(self):
        return self._clock.now


@dataclass
class Faults:
    """Chances for each packet, or for each step at which a side can die. They end at `until`."""

    drop: float = 0
    repeat: float = 0
    delay: float = 0
    replay: float = 0
    outage: float = 0
    crash: float = 0
    until: float = float("inf")


class _GivenSettings(Settings):
    """Searching the environment would take a fifth of a short simulation's time."""

    @classmethod
    def settings_customise_sources(cls, settings_cls, init_settings, **_):
        return (init_settings,)


@contextmanager
def _bare_pairing():
    """Simulated homes serve no API, and never lose power."""
    with (
        patch("dyadkey.service.home.pairing.Authority", lambda _: _NO_AUTHORITY),
        patch("dyadkey.service.home.pairing.sync", lambda *_: None),
        patch("dyadkey.service.pool.database._SETTINGS", f"{_SETTINGS} PRAGMA synchronous = OFF;"),
    ):
        yield


class _MortalDatabase(Database):
    def __init__(self, home, step):
        super().__init__(home)
        self.sql.execute("PRAGMA synchronous = OFF")  # a process dies here, not a disk
        self._step = step

    @contextmanager
    def transaction(self, write=True):
        durable = write and not self.sql.in_transaction
        with super().transaction(write):
            yield
            if durable:
                self._step("before storing")
        if durable:
            self._step("after storing")


class Simulation:
    def __init__(self, folder, plan, seed=0, hybrid=False, **pairing):
        self.plan, self.chance = plan, random.Random(seed)
        pairing |= {"random": self.chance.randbytes, "hybrid": hybrid}
        with _bare_pairing():
            self.pair = make_pair(folder, plan, "mqtt://127.0.0.1", **pairing)
        self.homes = {role: folder / role for role in PEER}
        self.link_key = read_link_key(self.homes["alice"])
        self.published = []  # of (sender, payload), over all runs
        self.handed_out = {role: {} for role in PEER}
        self.tamper = lambda sender, payload: [payload]
        self.on_step = lambda role, step: None
        self.max_keys = 10**7
        self.plans = {}  # of the sides that have got another

    def run(self, alice_samples, bob_samples, faults=None, limit=3600, **settings):
        """Run both sides as with --once. Returns None, or the error, for each that has ended."""
        self._prepare(alice_samples, bob_samples, faults, settings, once=True)
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            runner.run(self._both(limit))
        return self._ends

    def serve(self, alice_samples, bob_samples, script, faults=None, **settings):
        """Run both sides as with --follow, for as long as `await script()` takes."""
        self._prepare(alice_samples, bob_samples, faults, settings, once=False)
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            runner.run(self._during(script))

    @asynccontextmanager
    async def stopped(self, role):
        """For a script: kill a side, and start it again afterwards."""
        await _stop(self._services[role])
        yield
        self._services[role] = asyncio.create_task(self._stay_up(role))

    def reload(self, role, **changes):
        """For a script: as SIGHUP does."""
        self.settings[role] = self.settings[role].model_copy(update=changes)
        self._agreements[role].reconfigure(self.settings[role])

    def states(self):
        """Alice's and Bob's, each with its reason."""
        return [f"{(now := self.reporters[role].activity).state}: {now.reason}" for role in PEER]

    def agreed(self):
        return min(self.status(role).keys_agreed for role in PEER)

    def keys(self, role):
        return closing(Database(self.homes[role]))

    def status(self, role):
        with self.keys(role) as database:
            return read_status(KeyStore(database))

    def take(self, role, count=None):
        """Hand out keys, or all that this side can, as a user might at any moment."""
        with self.keys(role) as database:
            database.sql.execute("PRAGMA synchronous = OFF")
            for key in KeyStore(database).take(count):
                assert key.id not in self.handed_out[role]
                self.handed_out[role][key.id] = key.secret

    def fetch(self, role):
        """Fetch what the peer has handed out, and check that it is the same."""
        taken, self.handed_out[PEER[role]] = self.handed_out[PEER[role]], {}
        with self.keys(role) as database:
            database.sql.execute("PRAGMA synchronous = OFF")
            assert {k.id: k.secret for k in KeyStore(database).fetch(list(taken))} == taken
        return taken

    def drain(self):
        """Every key ever released, after checking that the peer has the same under each ID."""
        keys = {}
        for role in PEER:
            self.take(role)
            keys |= self.fetch(PEER[role])
        assert len(set(keys.values())) == len(keys)
        return keys

    def packets(self, kind=None):
        """What the two sides published, each packet once."""
        packets = (unseal(payload, self.link_key) for _, payload in dict.fromkeys(self.published))
        return [packet for packet in packets if kind in (None, packet.body.type)]

    def log(self):
        """All that was published, as an eavesdropper has it."""
        return [Publish(f"dyadkey/{self.pair}/{side}", data, 1) for side, data in self.published]

    def _prepare(self, alice_samples, bob_samples, faults, settings, once):
        self.faults, self._once = faults or Faults(), once
        self.rejected, self.reporters, self.crashes = Counter(), {}, 0
        self._sessions, self._agreements, self._outage_ends, self._ends = {}, {}, 0.0, {}
        settings = {"broker": "", "topic": "t", "max_keys": self.max_keys, **settings}
        self.settings = {
            role: _GivenSettings(samples=samples, **settings)
            for role, samples in zip(PEER, (alice_samples, bob_samples), strict=True)
        }

    async def _during(self, script):
        self._loop = asyncio.get_running_loop()
        self._services = {role: asyncio.create_task(self._stay_up(role)) for role in PEER}
        try:
            await script()
        finally:
            for service in self._services.values():
                await _stop(service)

    async def _stay_up(self, role):
        while True:
            try:
                await self._live(role)
                raise AssertionError(f"{role}'s service has ended")
            except Crash:
                self.crashes += 1
                await asyncio.sleep(self.chance.random() * 2)

    async def _both(self, limit):
        self._loop = asyncio.get_running_loop()
        sides = [asyncio.create_task(self._supervise(role)) for role in PEER]
        done, running = await asyncio.wait(sides, timeout=limit, return_when="FIRST_EXCEPTION")
        for side in running:
            side.cancel()
        await asyncio.gather(*running, return_exceptions=True)
        for side in done:
            side.result()

    async def _supervise(self, role):
        """A side that is done starts again if its peer is not, as a real one would stay up."""
        await asyncio.sleep(self.chance.random() * 3 * bool(self.faults.crash))
        while True:
            try:
                await self._live(role)
                self._ends[role] = None
            except Crash:
                self.crashes += 1
                await asyncio.sleep(self.chance.random() * 2)
                continue
            except DyadkeyError as error:
                self._ends[role] = error
            await asyncio.sleep(10)
            refused = self._ends[role] and not isinstance(self._ends[role], SourceError)
            if PEER[role] in self._ends or refused:
                return

    async def _live(self, role):
        def step(name):
            self.on_step(role, name)
            if self._happens(self.faults.crash):
                raise Crash

        link = Link(Credentials(self.pair, role, self.link_key), self.chance.randbytes)
        sessions = self._sessions[role] = Sessions(link, self._loop)
        sessions.transmit = lambda payload: self._publish(role, payload)
        with closing(_MortalDatabase(self.homes[role], step)) as database:
            store = CommitStore(database)
            reporter = self.reporters[role] = Reporter(Activity(), store)
            agreement = self._agreements[role] = Agreement(
                self.plans.get(role, self.plan),
                store,
                reporter,
                self.chance.randbytes,
                self.settings[role],
                follow=not self._once,
                once=self._once,
            )
            try:
                await agreement.run(_MortalSessions(sessions, step))
            finally:
                sessions.transmit = lambda payload: None
                sessions.stop()
                del self._sessions[role]
                self.rejected += link.rejected
                agreement.source.close()

    def _happens(self, probability):
        return self._loop.time() < self.faults.until and self.chance.random() < probability

    def _publish(self, sender, payload):
        self.published.append((sender, payload))
        faults, now = self.faults, self._loop.time()
        if self._happens(faults.outage):
            self._outage_ends = now + self.chance.random() * 10
        if now < self._outage_ends or self._happens(faults.drop):
            return
        copies = self.tamper(sender, payload) * (1 + self._happens(faults.repeat))
        if self._happens(faults.replay):
            copies.append(self.chance.choice(self.published)[1])
        for number, copy in enumerate(copies):
            delay = self.chance.random() * 8 * self._happens(faults.delay)
            self._loop.call_later(
                LATENCY + delay + number * 1e-6, self._deliver, PEER[sender], copy
            )

    def _deliver(self, role, payload):
        if role in self._sessions:
            self._sessions[role].receive(payload)


async def _stop(service):
    """Raises what has ended it, if it has ended by itself."""
    service.cancel()
    await asyncio.wait([service])
    if not service.cancelled():
        service.result()


class _MortalSessions:
    def __init__(self, sessions, step):
        self._sessions, self._step = sessions, step

    async def next(self):
        channel = await self._sessions.next()
        send = channel.send

        async def send_and_step(message):
            await send(message)
            self._step(f"after sending {message.type}")

        channel.send = send_and_step
        return channel
