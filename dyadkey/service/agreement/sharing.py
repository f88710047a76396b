"""What a side does about the keys that its peer takes: it cedes more, and lets old ones expire."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field

from dyadkey.protocol.errors import PeerError, PoolError
from dyadkey.protocol.types import PEER
from dyadkey.protocol.wire.messages import Share
from dyadkey.service.pool.keys import Identity, KeyStore
from dyadkey.service.pool.shares import Counts


def own_share(keys: KeyStore, counts: Counts) -> Share:
    return Share(
        available=len(keys.available(counts)),
        passed=counts.passed,
        ceded=(counts.last_ceded[0], counts.last_ceded[1]),
        received=counts.received_to,
        used=counts.used,
    )


def starved(identity: Identity, own: Share, peer: Share) -> bool:
    """Whether a side that hands out keys has none."""
    shares = {identity.role: own, PEER[identity.role]: peer}
    return any(identity.share(side, 2) and not share.available for side, share in shares.items())


def balance(keys: KeyStore, peer: Share, full: bool) -> None:
    """Accept what the peer has ceded. If a pool is full, and mostly of this side's keys, cede all
    but half a pool of them: otherwise a peer that takes every key would never get another."""
    if _balanced(keys, counts := keys.counts(), peer, full) != counts:
        with keys.database.transaction():
            keys.save(_balanced(keys, keys.counts(), peer, full))


def _balanced(keys: KeyStore, counts: Counts, peer: Share, full: bool) -> Counts:
    own, peers = keys.shares(counts.agreed)
    start, stop = peer.ceded
    if not (start <= stop <= peer.passed <= len(peers) and peer.used <= peer.received <= len(own)):
        raise PeerError("its share names keys that the pair does not have")
    if stop > counts.received_to:
        return counts.after_receiving(max(start, counts.received_to), stop)
    if peer.received > counts.passed:  # this home was put back to before it ceded them
        return counts.after_ceding(peer.received - counts.passed)
    available = keys.available(counts)
    spare = min(len(available.own), len(available) - (counts.stored + 1) // 2)
    wanted = full and keys.identity.originate == "both" and len(available) > 2 * peer.available
    # Offers name only the last places that were ceded, so those must have arrived.
    if wanted and spare > 0 and peer.received >= counts.last_ceded[1]:
        return counts.after_ceding(spare)
    return counts


_RECORD = "expiry"
_TICK = 1.0  # seconds
_MARKS = 10  # in one `expire_after`, so a key may stay a tenth longer
_AT_ONCE = 2**14  # keys in one transaction


@dataclass
class _Schedule:
    """Pairs of places: in the peer's share, and among those that this side has ceded."""

    erased: list[int] = field(default_factory=lambda: [0, 0])
    marks: list[tuple[float, list[int]]] = field(default_factory=list)
    """By each Unix time, the peer had handed out all below these."""


class Expiry:
    """Erases the keys that the peer handed out long ago, and that nobody has fetched here."""

    def __init__(self, keys: KeyStore) -> None:
        self._keys, self._database = keys, keys.database
        self._handed_out = [0, 0]

    def note(self, peer: Share) -> None:
        """Call `balance` first, so that what the peer has ceded is known to be this side's."""
        self._handed_out = [peer.passed, peer.used]

    async def run(self, expire_after: Callable[[], float | None]) -> None:
        clock = asyncio.get_running_loop().time
        offset = time.time() - clock()  # so that a step of the clock erases nothing early
        while True:
            await asyncio.sleep(_TICK)
            with suppress(PoolError):  # the agreement reports a pool that cannot be written
                while (age := expire_after()) and self._step(clock() + offset, age):
                    await asyncio.sleep(0)

    def _step(self, now: float, age: float) -> bool:
        """Returns whether it did anything."""
        schedule = self._load()
        time_of_last, last = schedule.marks[-1] if schedule.marks else (0.0, schedule.erased)
        is_news = any(new > old for new, old in zip(self._handed_out, last, strict=True))
        with self._database.transaction():
            if is_news and abs(now - time_of_last) >= age / _MARKS:
                schedule.marks.append((now, self._handed_out))
            elif schedule.marks and now - schedule.marks[0][0] >= age:
                self._erase(schedule)
            else:
                return False
            self._database.write(_RECORD, asdict(schedule))
        return True

    def _erase(self, schedule: _Schedule) -> None:
        own, peers = self._keys.shares(self._keys.counts().agreed)
        for which, share in enumerate((peers, own)):
            if due := share[schedule.erased[which] : schedule.marks[0][1][which]]:
                schedule.erased[which] += self._keys.expire(due, _AT_ONCE)
                return
        del schedule.marks[0]

    def _load(self) -> _Schedule:
        with suppress(PoolError):  # without the record, the keys only stay longer
            return _Schedule(**self._database.read(_RECORD))
        return _Schedule()
