"""Opens a feed, and outlives its failures.

A source that fails is no longer read, and the samples that were read before are still used. It is
opened again, as after a restart, once that may help:

    a file                      after a pause that grows, since it may be mended or rotated
    a pipe, port or topic       at a reload, since its rows would go on from an unknown place
    standard input              never
"""

import asyncio
import socket
from contextlib import closing, suppress
from copy import deepcopy
from enum import Enum, auto
from ipaddress import ip_address
from pathlib import Path

from dyadkey.protocol.errors import DyadkeyError, InputError, PoolError
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.types import Role
from dyadkey.protocol.wire.offers import Offer
from dyadkey.samples.reader import SampleReader
from dyadkey.samples.sources import is_file
from dyadkey.samples.sources.live import mqtt_address
from dyadkey.samples.symbols import Symbols
from dyadkey.service.console import log
from dyadkey.service.home.files import PLAN
from dyadkey.service.home.plan_file import load_plan
from dyadkey.service.home.settings import Settings
from dyadkey.service.intake.feed import Feed
from dyadkey.service.intake.screening import Screener
from dyadkey.service.network import parse_url
from dyadkey.service.pool.database import FILE_NAME, Database
from dyadkey.service.pool.recordings import Spent, read_spent, write_spent
from dyadkey.service.status import ServiceState, sole_service
from dyadkey.service.trouble import Trouble, logged_cause, public_cause
from dyadkey.service.upgrades import spent_in_any_format

_FIRST_RETRY, _LAST_RETRY = 2.0, 60.0  # seconds
_NO_SAMPLES = Offer(
    recording=None, recordings=0, cursor=0, available=0, ended=False, indexed=False, room=0
)


class _Stage(Enum):
    READING = auto()
    DRAINING = auto()  # the source has failed, and the rows from before are still on offer
    CLOSED = auto()  # it could not be opened again


class SourceSupervisor:
    feed: Feed
    screener: Screener

    def __init__(
        self,
        plan: Plan,
        role: Role,
        database: Database,
        settings: Settings,
        follow: bool,
        once: bool,
    ) -> None:
        """Raises InputError for a mistake in the settings."""
        self._plan, self._role, self._database = plan, role, database
        self._settings, self._follow, self._once = settings, follow, once
        self._stage, self._failure = _Stage.READING, ""
        self._retry_at: float | None = None
        self._pause = _FIRST_RETRY
        self._open()

    @property
    def trouble(self) -> Trouble | None:
        if self._failure:
            return Trouble(ServiceState.SOURCE_FAILED, self._failure)
        away = self.feed.reader.waiting
        return Trouble(ServiceState.SOURCE_MISSING, away) if away else None

    @property
    def progress(self) -> float | None:
        """The part of the file that is read. Another thread may ask just as it is being closed."""
        with suppress(OSError, ValueError):
            return self.feed.reader.progress
        return None

    async def start(self) -> None:
        """Read a file that is not followed, so that a bad one is named while the user is there."""
        if not self._follow and self._is_file:
            await self.feed.fill()

    async def fill(self) -> None:
        """Read what there is. A failure becomes `trouble`, unless the service runs only once."""
        now = asyncio.get_running_loop().time()
        try:
            if self._retry_at is not None and now >= self._retry_at:
                self._reopen()
            if self._stage is _Stage.READING:
                await self.feed.fill()
                if self._failure:
                    log.info("the source can be read again")
                    self._failure, self._pause = "", _FIRST_RETRY
        except Exception as error:
            if self._once or (isinstance(error, PoolError) and self._stage is _Stage.READING):
                raise
            if self._stage is _Stage.READING:
                self._stage = _Stage.DRAINING
            self._note_failure(error)
            if self._is_file:
                self._retry_at, self._pause = now + self._pause, min(2 * self._pause, _LAST_RETRY)

    def offer(self, room: int) -> Offer:
        return _NO_SAMPLES if self._stage is _Stage.CLOSED else self.feed.offer(room)

    def reconfigure(self, settings: Settings) -> None:
        """Adopt new settings. They take effect between two stretches."""
        old, self._settings = self._settings, settings
        changed = (old.samples, old.read_options()) != (settings.samples, settings.read_options())
        if (changed or self._stage is not _Stage.READING) and str(settings.samples) != "-":
            self._retry_at, self._pause = 0.0, _FIRST_RETRY

    def start_afresh(self) -> None:
        """Read a file again from what the pool records, after an error that nobody foresaw."""
        if self._stage is _Stage.READING and self._is_file:
            self._retry_at = 0.0

    def close(self) -> None:
        self.feed.reader.close()

    @property
    def _is_file(self) -> bool:
        return is_file(str(self._settings.samples))

    def _open(self) -> None:
        plan, role, settings, database = self._plan, self._role, self._settings, self._database
        check_source(plan, settings)
        spent = _spent_at_start(role, settings, database)
        reader = SampleReader(
            str(settings.samples),
            settings.read_options(),
            Symbols.of(plan, role),
            self._follow,
            tolerant=not self._once,
            inherited=spent.layout,
        )
        self.feed = Feed(reader, spent, plan, role, settings, database, quiet=bool(self._failure))
        self.screener = Screener(plan, role, self.feed, database)

    def _reopen(self) -> None:
        self._stage, self._retry_at = _Stage.CLOSED, None
        with suppress(OSError):
            self.close()
        self._open()
        self._stage = _Stage.READING

    def _note_failure(self, error: Exception) -> None:
        home = self._database.path.parent
        before, self._failure = self._failure, public_cause(error, home)
        if self._failure != before:
            # The full wording may quote a damaged line, and so samples.
            cause = self._failure if hasattr(error, "public") else logged_cause(error, home)
            log.warning(f"{self.feed.reader.name}: {cause}")


def check_source(plan: Plan, settings: Settings) -> None:
    """Raise InputError if the settings name no source, or one that must not be used."""
    if settings.samples is None:
        raise InputError("no samples: give --samples FILE, or - for standard input")
    plan.check_public(len(settings.public))
    if sensor := mqtt_address(settings.samples):
        for url in settings.broker:
            if _same_broker(sensor, parse_url(url)[:2]):
                raise InputError(
                    f"--samples: the sensor's broker is that of the public discussion, {url}. "
                    "Samples are secret, and whoever can read that broker would know every key. "
                    "Let the sensor publish to a broker of its own, on this host"
                )


def _same_broker(one: tuple[str, int], other: tuple[str, int]) -> bool:
    """Return whether two addresses may be one broker. Only on this host does the port count."""
    addresses = _addresses(one[0]), _addresses(other[0])
    if all(any(map(_is_this_host, each)) for each in addresses):
        return one[1] == other[1]
    return not addresses[0].isdisjoint(addresses[1])


def _addresses(host: str) -> set[str]:
    addresses = {host.lower().rstrip(".")}
    with suppress(OSError, UnicodeError):
        addresses.update(str(info[4][0]) for info in socket.getaddrinfo(host, None))
    return addresses


def _is_this_host(address: str) -> bool:
    """Return whether the address can be bound, as only this host's own can. Nothing is sent."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with suppress(OSError, ValueError), socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.bind((str(ip_address(address)), 0))
        return True
    return False


def _spent_at_start(role: Role, settings: Settings, database: Database) -> Spent:
    """Return what the home has spent, with what --replaces and --skip-rows add to that."""
    spent = read_spent(database)
    if settings.replaces and _take_over(spent, settings.replaces, role, database.path.parent):
        write_spent(database, spent)
    if settings.skip_rows not in (0, spent.applied.get("skip_rows")):
        spent.applied["skip_rows"] = settings.skip_rows
        spent.to_skip = max(spent.to_skip, settings.skip_rows)
    return spent


def _take_over(spent: Spent, old_home: Path, role: Role, home: Path) -> bool:
    """Return whether the old home had anything to add. Once it is read, it may be deleted."""
    name = str(old_home.resolve())
    taken = spent.applied.get("replaces") == name
    if old_home.resolve() == home.resolve() or (taken and not (old_home / FILE_NAME).exists()):
        return False
    before = deepcopy(spent)
    try:
        with (
            closing(Database(old_home)) as database,
            sole_service(old_home, "its service is running: stop it first"),
        ):
            if (old_role := database.read("identity")["role"]) != role:
                raise InputError(f"{old_home} is {old_role.title()}'s home, not {role.title()}'s")
            spent.take_over(spent_in_any_format(database, load_plan(old_home / PLAN)))
    except (DyadkeyError, OSError) as error:
        if taken:
            return False
        raise InputError(
            f"--replaces: {error}. If the old home is lost, give --from-end instead"
        ) from None
    spent.applied["replaces"] = name
    return spent != before
