"""From chosen samples to a stretch that may be discussed: test them, spend them, compare notes."""

from dataclasses import dataclass

import numpy as np

from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.health.screen import Screen
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.stretch import Stretch
from dyadkey.protocol.types import PEER, Mask, Role
from dyadkey.protocol.wire.channel import Channel
from dyadkey.protocol.wire.offers import Screened
from dyadkey.protocol.wire.packing import pack, unpack_flags
from dyadkey.service.agreement.choice import Span
from dyadkey.service.agreement.commits import CommitStore
from dyadkey.service.agreement.feed import Feed
from dyadkey.service.pool.records import updating_totals


@dataclass(frozen=True)
class Screening:
    stretch: Stretch
    failure: str  # names a health test that some of the samples failed


class Screener:
    def __init__(self, plan: Plan, role: Role, feed: Feed, store: CommitStore) -> None:
        self._plan, self._role, self._feed, self._store = plan, role, feed, store
        self._screen = Screen(plan, role, store.database.read_secret("health"))

    async def screen(self, channel: Channel, span: Span, probe: bool) -> Screening:
        """On return the samples are durably spent on both sides."""
        plan, cut = self._plan, self._feed.cut(span.stop)
        findings = self._screen.check(cut.rows)
        self._spend(span)

        failing = [slice(finding.start, finding.stop) for finding in findings]
        # Under `bounded` a bad stretch only earns no credit.
        fatal = findings[:1] if plan.assumption != "bounded" else []
        unusable = [*cut.references, *(failing if fatal else [])]
        usable = _usable_blocks(span, plan.block, unusable)
        own = Screened(
            recording=span.recording,
            start=span.start,
            stop=span.stop,
            blocks=len(usable),
            usable=pack(usable, 1),
            failure="".join(f"the '{f.test}' test: {f.detail}" for f in fatal)[:500],
            probe=probe,
        )
        peer = await channel.swap(own)
        if (peer.start, peer.stop, peer.probe) != (own.start, own.stop, own.probe):
            raise PeerError("the sides chose different samples")
        usable &= unpack_flags(peer.usable, len(usable))

        failures = [
            f"{side.title()}'s source fails {screened.failure}"
            for side, screened in ((self._role, own), (PEER[self._role], peer))
            if screened.failure
        ]
        used = _used_rows(span, plan.block, usable, len(cut.rows))
        return Screening(Stretch(cut.rows, used, cut.history, failing), "".join(failures[:1]))

    def _spend(self, span: Span) -> None:
        database = self._store.database
        with updating_totals(database) as totals:
            totals.samples += span.samples
            self._feed.spend(span.recording)
            database.write_secret("health", self._screen.memory())
            self._store.note_spending()


def _usable_blocks(span: Span, block: int, unusable: list[slice]) -> Mask:
    usable = np.ones(span.samples // block, np.bool_)
    for rows in unusable:
        start, stop = rows.start, rows.stop
        if span.own_rows is not None:
            start, stop = np.searchsorted(span.own_rows, [start, stop])
        usable[start // block : -(-stop // block)] = False
    return usable


def _used_rows(span: Span, block: int, usable: Mask, rows: int) -> "Mask | slice":
    if span.own_rows is None:
        return slice(None) if usable.all() else np.repeat(usable, block)
    used = np.zeros(rows, np.bool_)
    used[span.own_rows] = np.repeat(usable, block)
    return used
