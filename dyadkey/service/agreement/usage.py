"""Each side remembers how much its peer has used, so that a restored home is noticed.

A side tells only counts that it has read from its pool, so no crash can take one back. A home whose
counts lie below those that its peer remembers has therefore gone back in time.
"""

import asyncio
from contextlib import closing
from math import inf

from dyadkey.protocol.errors import PeerError, PoolError
from dyadkey.protocol.wire.messages import Usage
from dyadkey.service.pool.database import Database
from dyadkey.service.pool.keys import KeyStore
from dyadkey.service.pool.records import Totals, read_totals
from dyadkey.service.pool.shares import Counts

_RECORD = "peer usage"
_PAUSE = 1.0  # seconds between two writes that the peer's keys alone can cause


def own_usage(counts: Counts, totals: Totals) -> Usage:
    return Usage(
        taken=counts.taken,
        fetched=counts.fetched,
        ceded=counts.ceded,
        expired=counts.expired,
        samples=totals.samples,
        passed_over=totals.passed_over,
    )


def went_back(now: Usage, before: Usage) -> bool:
    """Return whether any count is lower than it was."""
    return any(getattr(now, name) < count for name, count in before)


def refuse_replaced_pool(keys: KeyStore) -> None:
    """Raise PoolError if another file has taken the open pool's name, and refuse it if it is older.

    `take` would open that file, while the peer still hears the counts of the open one.
    """
    database = keys.database
    if not database.is_replaced:
        return
    with closing(Database(database.path.parent)) as other:
        present = KeyStore(other)
        if present.identity == keys.identity and went_back(_usage_of(present), _usage_of(keys)):
            present.set_outdated()
    raise PoolError(f"{database.path}: it was replaced while its service ran. Restart the service")


def _usage_of(keys: KeyStore) -> Usage:
    return own_usage(keys.counts(), read_totals(keys.database))


class PeerUsage:
    """This holds the highest counts that the peer has told, and stores them when they rise."""

    def __init__(self, database: Database) -> None:
        self._database, self._stored_at = database, -inf
        self._heard: Usage | None = None  # counts that are not stored yet

    @property
    def highest(self) -> Usage:
        if self._heard:
            return self._heard
        return Usage(**self._database.read(_RECORD)) if self._database.has(_RECORD) else Usage()

    def note(self, usage: Usage) -> None:
        """Take the peer's counts. A decrease ends the session, and the next greeting names it."""
        highest = self.highest
        if went_back(usage, highest):
            raise PeerError("its counts of used keys and samples have gone back")
        if usage != highest:
            self._heard = usage

    def note_stretch(self, samples: int) -> None:
        """Store that the peer has spent these samples too. Call this before discussing them."""
        highest = self.highest
        self.note(highest.model_copy(update={"samples": highest.samples + samples}))
        self.store()

    def store(self) -> None:
        if self._heard:
            with self._database.transaction():
                self._database.write(_RECORD, self._heard.model_dump())
            self._heard, self._stored_at = None, asyncio.get_running_loop().time()

    def store_if_due(self) -> None:
        if asyncio.get_running_loop().time() >= self._stored_at + _PAUSE:
            self.store()
