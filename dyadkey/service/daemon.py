"""A service: the connection and the key API on one thread, the agreement on another."""

import asyncio
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Collection, Coroutine
from contextlib import AsyncExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import uvloop

from dyadkey.protocol.errors import DyadkeyError, InputError
from dyadkey.protocol.types import Role
from dyadkey.protocol.wire.link import Credentials, Link
from dyadkey.service.agreement.commits import CommitStore
from dyadkey.service.agreement.loop import Agreement
from dyadkey.service.agreement.reporter import Reporter
from dyadkey.service.api.serving import Servers
from dyadkey.service.console import log, progress_bar, start_logging
from dyadkey.service.home.files import LINK_KEY, PLAN, make_private, read_link_key
from dyadkey.service.home.plan_file import load_plan
from dyadkey.service.home.settings import Settings, load_settings
from dyadkey.service.link.connection import Connection, Presence
from dyadkey.service.link.sessions import Sessions
from dyadkey.service.memory import keep_scipy_unloaded, tune_heap
from dyadkey.service.pool.database import Database
from dyadkey.service.staleness import Staleness
from dyadkey.service.status import HEALTHY, Activity, ServiceState, sole_service
from dyadkey.service.trouble import logged_cause, public_cause

_SWITCH = 0.0005  # seconds that a packet may wait for the agreement to let go of the GIL
_REFRESH = 0.25
_CANCELLATIONS = 6
_PAUSE_AFTER_FAULT = 30.0
_GIST = 24  # characters of a reason that tell its kind
_GRACE = 3.0  # for the agreement to reach a pause. Cutting it off is as safe as any crash.


def run_service(role: Role, home: Path, follow: bool, once: bool, flags: dict[str, Any]) -> None:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is something to reload
    if flags.get("timeout") is not None and not once:
        raise InputError("--timeout needs --once")
    start_logging(role)
    tune_heap()
    keep_scipy_unloaded()
    sys.setswitchinterval(_SWITCH)
    with closing(Database(home)) as database, sole_service(home):
        service = _Service(
            role, home, database, partial(load_settings, home, **flags), follow, once
        )
        reason = ""
        try:
            uvloop.run(service.run())
        except DyadkeyError as error:
            reason = public_cause(error, home)
            raise
        finally:
            service.stopped(reason)


class _Service:
    def __init__(
        self,
        role: Role,
        home: Path,
        database: Database,
        load: Callable[[], Settings],
        follow: bool,
        once: bool,
    ) -> None:
        last_run = Activity.saved(home)
        activity = Activity(gaps=last_run.gaps)
        activity.save(home)
        self._home, self._load, self._settings, self._once = home, load, load(), once
        database.check()
        store = CommitStore(database)
        identity = store.keys.identity
        if identity.role != role:
            raise InputError(
                f"{home} is {identity.role.title()}'s home: run `dyadkey {identity.role}`"
            )
        self._credentials = Credentials(identity.pair, role, read_link_key(home))
        make_private(home / LINK_KEY, database.path, vouched="private-home" in self._settings.vouch)
        self._reporter = Reporter(activity, store)
        self._agreement = Agreement(
            load_plan(home / PLAN),
            store,
            self._reporter,
            os.urandom,
            self._settings,
            follow=follow,
            once=once,
            crashed=last_run.state is not ServiceState.STOPPED,
        )
        since_commit = time.time() - (store.totals().last_commit or time.time())
        self._staleness = Staleness(time.monotonic(), max(0.0, since_commit), activity.gaps)
        self._servers = Servers(home)
        self._connecting: list[asyncio.Task[None]] = []
        self._shown = replace(activity)

    async def run(self) -> None:
        stop, hang_up, loop = asyncio.Event(), asyncio.Event(), asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)
        loop.add_signal_handler(signal.SIGHUP, hang_up.set)
        main = asyncio.current_task()
        worker = uvloop.new_event_loop()
        thread = threading.Thread(target=worker.run_forever, name="agreement", daemon=True)
        thread.start()
        sessions = Sessions(Link(self._credentials, os.urandom), worker)
        async with AsyncExitStack() as stack:
            stack.push_async_callback(lambda: _cancel(asyncio.all_tasks() - {main}))
            stack.push_async_callback(self._servers.close)
            await self._adopt(sessions, self._settings)
            agreement = asyncio.run_coroutine_threadsafe(self._agreement.run(sessions), worker)
            try:
                await _first_to_end(
                    _finished(agreement),
                    self._reloads(sessions, worker, hang_up),
                    self._report(sessions),
                    self._time_out(),
                    stop.wait(),
                )
            finally:
                sessions.stop()
                agreement.cancel()
                worker.call_soon_threadsafe(worker.call_later, 0.01, worker.stop)
                thread.join(_GRACE)
                if thread.is_alive():
                    log.info(f"stopped: {sys.exception()}" if sys.exception() else "stopped")
                    os._exit(0 if stop.is_set() else 1)
        if stop.is_set():
            log.info("stopped")

    def stopped(self, reason: str) -> None:
        replace(self._current(), state=ServiceState.STOPPED, reason=reason).save(self._home)

    async def _reloads(
        self, sessions: Sessions, worker: asyncio.AbstractEventLoop, hang_up: asyncio.Event
    ) -> None:
        """Reload at each SIGHUP. The session outlives a connection, so that costs no sample."""
        while True:
            await hang_up.wait()
            hang_up.clear()
            try:
                await self._adopt(sessions, self._load())
            except Exception as error:
                log.warning(f"not reloaded: {logged_cause(error, self._home)}")
            else:
                worker.call_soon_threadsafe(self._agreement.reconfigure, self._settings)
                log.info("reloaded the settings and certificates")

    async def _adopt(self, sessions: Sessions, settings: Settings) -> None:
        """Connect and serve by these settings. If they are at fault, nothing changes."""
        pair, role = self._credentials.pair, self._credentials.role
        settings.read_options()
        connection = Connection(sessions, settings, pair, role)
        await self._servers.apply(settings)
        await _cancel(self._connecting)
        self._connecting = [asyncio.create_task(self._stay_connected(connection))]
        self._presence = Presence(connection, sessions, pair, role)
        self._settings = settings

    async def _stay_connected(self, connection: Connection) -> None:
        while True:
            try:
                await connection.run()
            except Exception as error:  # it handles all that can be foreseen
                log.warning(f"the connection has failed: {logged_cause(error, self._home)}")
                await asyncio.sleep(_PAUSE_AFTER_FAULT)

    async def _time_out(self) -> None:
        seconds = self._settings.timeout if self._once else None
        await (asyncio.sleep(seconds) if seconds else asyncio.Event().wait())
        raise DyadkeyError(
            f"gave up after {seconds:,g} s, with {self._reporter.new_keys:,} new keys: "
            f"{self._shown.reason or self._shown.state}"
        )

    async def _report(self, sessions: Sessions) -> None:
        """Report the state from this thread, so that it is true even if the agreement hangs."""
        reporter, logged = self._reporter, None
        with progress_bar(self._credentials.role) as update:
            while True:
                await asyncio.sleep(_REFRESH)
                reporter.activity.rejected = {str(k): n for k, n in sessions.link.rejected.items()}
                now = self._current()
                if trouble := self._trouble(now):
                    now.state, now.reason = trouble
                if now.state is not ServiceState.CONNECTING:  # the connection logs that itself
                    before, logged = logged, trouble and now.reason[:_GIST]
                    if logged and logged != before:
                        log.info(now.reason)
                if now != self._shown:
                    now.save(self._home)
                self._shown = now
                progress = self._agreement.source.progress
                update(progress, f"{reporter.new_keys:,} new keys, {now.state}")

    def _current(self) -> Activity:
        reporter = self._reporter
        return replace(reporter.activity, key_rate=reporter.key_rate(), gaps=self._staleness.gaps)

    def _trouble(self, activity: Activity) -> tuple[ServiceState, str] | None:
        """Return a state and a reason that the agreement itself cannot know."""
        reporter, now = self._reporter, time.monotonic()
        wanted = activity.state is not ServiceState.POOL_FULL or reporter.starved
        self._staleness.observe(now, reporter.advances, wanted)
        if not reporter.lasting and (away := self._presence.trouble()):
            return away
        limit = self._staleness.overdue(now, self._settings.stale_after)
        if limit is None or activity.state not in HEALTHY:
            return None
        cause = activity.reason or "Alice and Bob are still at work on a stretch"
        return ServiceState.STALE, f"no key has come for over {limit:,.0f} s: {cause}"


async def _finished(future: Any) -> None:
    await asyncio.wrap_future(future)


async def _first_to_end(*coroutines: Coroutine[Any, Any, Any]) -> None:
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    await _cancel(tasks)
    for task in done:
        task.result()


async def _cancel(tasks: Collection[asyncio.Task[Any]]) -> None:
    """Cancel several times, since before Python 3.12 `wait_for` can swallow a cancellation."""
    for _ in range(_CANCELLATIONS):
        if running := [task for task in tasks if task.cancel()]:
            await asyncio.wait(running, timeout=_GRACE / _CANCELLATIONS)
