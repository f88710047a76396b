"""A service: the connection and the key API on one thread, the agreement on another."""

import asyncio
import ctypes
import os
import signal
import sys
import threading
from collections.abc import Coroutine
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import uvloop

from dyadkey.protocol.errors import DyadkeyError, InputError
from dyadkey.protocol.types import Role
from dyadkey.protocol.wire.link import Credentials, Link
from dyadkey.service.agreement.commits import CommitStore
from dyadkey.service.agreement.feed import open_feed
from dyadkey.service.agreement.loop import Agreement
from dyadkey.service.agreement.reporter import Reporter
from dyadkey.service.api.serving import serving
from dyadkey.service.console import log, progress_bar, start_logging
from dyadkey.service.home.files import LINK_KEY, PLAN, make_private, read_link_key
from dyadkey.service.home.plan_file import load_plan
from dyadkey.service.home.settings import Settings, load_settings
from dyadkey.service.link.connection import Connection, Presence
from dyadkey.service.link.sessions import Sessions
from dyadkey.service.pool.database import Database
from dyadkey.service.status import Activity, sole_service

_M_ARENA_MAX = -8
_SWITCH = 0.0005  # seconds that a packet may wait for the agreement to let go of the GIL
_REFRESH = 0.25
_GRACE = 3.0  # for the agreement to reach a pause. Cutting it off is as safe as any crash.


def run_service(role: Role, home: Path, follow: bool, once: bool, flags: dict[str, Any]) -> None:
    start_logging(role)
    _share_one_heap()
    sys.setswitchinterval(_SWITCH)
    with closing(Database(home)) as database, sole_service(home):
        Activity().save(home)
        service = _Service(role, home, database, load_settings(home, **flags), follow, once)
        reason = ""
        try:
            uvloop.run(service.run())
        except DyadkeyError as error:
            # An error in the input may quote a sample.
            reason = "it met bad input" if isinstance(error, InputError) else str(error)
            raise
        finally:
            replace(service.reporter.activity, state="stopped", reason=reason).save(home)


class _Service:
    def __init__(
        self,
        role: Role,
        home: Path,
        database: Database,
        settings: Settings,
        follow: bool,
        once: bool,
    ) -> None:
        database.check()
        store = CommitStore(database)
        identity = store.keys.identity
        if identity.role != role:
            raise InputError(
                f"{home} is {identity.role.title()}'s home: run `dyadkey {identity.role}`"
            )
        self._home, self._settings, self._once = home, settings, once
        self._credentials = Credentials(identity.pair, role, read_link_key(home))
        make_private(home / LINK_KEY, database.path)
        plan = load_plan(home / PLAN)
        self._feed = open_feed(plan, role, settings, follow, database)
        self.reporter = Reporter(Activity(), store)
        self._agreement = Agreement(
            plan, store, self._feed, self.reporter, os.urandom, settings.max_keys, once
        )

    async def run(self) -> None:
        settings, pair, role = self._settings, self._credentials.pair, self._credentials.role
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        worker = uvloop.new_event_loop()
        thread = threading.Thread(target=worker.run_forever, name="agreement", daemon=True)
        thread.start()
        sessions = Sessions(Link(self._credentials, os.urandom), worker)
        connection = Connection(sessions, settings, pair, role)
        presence = Presence(connection, sessions, pair, role)
        async with serving(self._home, settings):
            agreement = asyncio.run_coroutine_threadsafe(self._agreement.run(sessions), worker)
            try:
                await _first_to_end(
                    _finished(agreement),
                    connection.run(),
                    self._report(sessions, presence),
                    stop.wait(),
                )
            finally:
                sessions.stop()
                agreement.cancel()
                worker.call_soon_threadsafe(worker.call_later, 0.01, worker.stop)
                thread.join(_GRACE)
                if thread.is_alive():
                    log.info("stopped")
                    os._exit(0 if stop.is_set() else 1)
        if stop.is_set():
            log.info("stopped")

    async def _report(self, sessions: Sessions, presence: Presence) -> None:
        shown, trouble = Activity(), None
        with progress_bar(self._credentials.role) as update:
            while True:
                await asyncio.sleep(_REFRESH)
                rejected: dict[str, int] = {str(k): n for k, n in sessions.link.rejected.items()}
                now = replace(
                    self.reporter.activity, rejected=rejected, key_rate=self.reporter.key_rate()
                )
                self.reporter.activity.rejected = rejected
                before, trouble = trouble, presence.trouble()
                if trouble and now.state != "peer stopped":
                    now.state, now.reason = trouble
                    if trouble != before and now.state != "connecting":
                        log.info(now.reason)
                if now != shown:
                    now.save(self._home)
                shown = now
                update(
                    self._feed.reader.progress, f"{self.reporter.new_keys:,} new keys, {now.state}"
                )


def _share_one_heap() -> None:
    """glibc gives each thread a heap that the others cannot reuse, which costs about 20 MB."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


async def _finished(future: Any) -> None:
    await asyncio.wrap_future(future)


async def _first_to_end(*coroutines: Coroutine[Any, Any, Any]) -> None:
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    done, running = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in running:
        task.cancel()
    with suppress(TimeoutError):
        await asyncio.wait_for(asyncio.gather(*running, return_exceptions=True), _GRACE)
    for task in done:
        task.result()
