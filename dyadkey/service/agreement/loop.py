"""One side of the agreement, session after session: choose samples, discuss them, commit."""

import shutil
from contextlib import suppress
from hashlib import sha256

from dyadkey.alice.steps import AliceHalf
from dyadkey.bob.steps import BobHalf
from dyadkey.protocol.accounting import KeyMaterial
from dyadkey.protocol.errors import DyadkeyError, PeerError, SourceError
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.types import PEER, Random
from dyadkey.protocol.wire.channel import Channel
from dyadkey.protocol.wire.messages import Abort, Probe
from dyadkey.protocol.wire.offers import Offer
from dyadkey.protocol.wire.terms import PROTOCOL, Terms
from dyadkey.protocol.wire.transcript import Transcript
from dyadkey.service.agreement.batch import Batch, CommitBackoff, probe_digest
from dyadkey.service.agreement.choice import Span, Wait, choose
from dyadkey.service.agreement.commits import CommitStore
from dyadkey.service.agreement.feed import Feed
from dyadkey.service.agreement.greeting import PeerOutdatedError, greet
from dyadkey.service.agreement.reporter import Reporter
from dyadkey.service.agreement.screening import Screener
from dyadkey.service.console import log
from dyadkey.service.link.sessions import (
    PeerStoppedError,
    SessionChannel,
    SessionEndedError,
    Sessions,
)

_HALVES = {"alice": AliceHalf, "bob": BobHalf}
_POLL = 0.2  # seconds between looks at a source that has nothing new
_SPARE_DISK = 2**21
_COPIES = 5  # a commit holds its keys this many times over, in the pool and its journal


class Agreement:
    def __init__(
        self,
        plan: Plan,
        store: CommitStore,
        feed: Feed,
        reporter: Reporter,
        random: Random,
        max_keys: int,
        once: bool,
    ) -> None:
        self._plan, self._store, self._feed = plan, store, feed
        self._reporter, self._max_keys, self._once = reporter, max_keys, once
        self._identity = store.keys.identity
        self._half = _HALVES[self._identity.role](plan, random)
        self._screener = Screener(plan, self._identity.role, feed, store)
        self._terms = Terms.of(plan, self._identity.hybrid)
        digest = sha256(self._terms.plan_text).hexdigest()
        self._tagged_terms = f"dyadkey {PROTOCOL} {self._identity.pair} {digest}".encode()

    async def run(self, sessions: Sessions) -> None:
        """Returns only with `once`, when the samples are used up and the pools are level."""
        await self._feed.fill()  # so that a bad file is named even if the peer never comes
        peer = PEER[self._identity.role].title()
        while True:
            channel = await sessions.next()
            try:
                last = await self._session(channel)
            except SessionEndedError:
                log.info(f"{peer} has restarted")
            except (PeerStoppedError, PeerOutdatedError) as error:
                if self._once:
                    await channel.flush()
                    raise
                self._reporter.state("peer stopped", str(error))
                await channel.ended()
            except PeerError as error:
                self._reporter.state("peer faulty", f"{peer} broke the protocol: {error}")
                await channel.close()
            except DyadkeyError as error:
                with suppress(SessionEndedError):
                    await channel.send(Abort(reason=_public_reason(error)))
                    await channel.flush()
                raise
            else:
                await channel.flush()
                self._conclude(last)
                return

    async def _session(self, channel: SessionChannel) -> Wait:
        store = self._store
        if verdict := await greet(channel, store, self._terms):
            self._reporter.settled(verdict)
        backoff, batch = CommitBackoff(self._plan, store.totals()), self._new_batch(channel)
        while True:
            choice = await self._next_span(channel, batch, backoff.most_samples)
            if isinstance(choice, Wait):
                return choice
            if backoff.active:
                backoff.record(choice.samples, await self._probe(channel, choice))
                continue
            if key_material := await self._discuss(batch.transcript, choice, probe=False):
                batch.add(key_material)
            del key_material  # its memory is free for the next batch
            if sealed := batch.seal():
                verdict = await store.run(channel, sealed.event, sealed)
                assert verdict
                self._reporter.settled(verdict)
                backoff = CommitBackoff(self._plan, store.totals())
            elif batch.hopeless:
                batch.abandon()
            else:
                continue
            sealed, batch = None, self._new_batch(channel)

    async def _next_span(self, channel: SessionChannel, batch: Batch, most: int) -> Span | Wait:
        """A Wait only when it is time to exit."""
        feed, role, key_bits = self._feed, self._identity.role, self._identity.key_bits
        while True:
            offer, exchange = await self._offer(), Transcript(channel, role)
            peer = await exchange.swap(offer)
            choice = await choose(exchange, feed, role, offer, peer, self._plan, key_bits, most)
            if isinstance(choice, Span) or (choice and choice.final and self._once):
                batch.transcript.absorb(exchange)
                return choice
            if choice is None:
                continue
            self._reporter.waiting(choice.state, choice.reason)
            while not (feed.reader.replaced and choice.move_on):
                if await channel.has_message(_POLL) or _differs(await self._offer(), offer):
                    break
            else:
                feed.next_file()

    async def _offer(self) -> Offer:
        await self._feed.fill()
        free = shutil.disk_usage(self._store.database.path).free - _SPARE_DISK
        on_disk = free // (_COPIES * self._identity.key_bits // 8)
        in_pool = self._max_keys - self._store.keys.counts().stored
        return self._feed.offer(room=max(0, min(on_disk, in_pool)))

    async def _discuss(self, channel: Channel, span: Span, probe: bool) -> KeyMaterial | None:
        self._reporter.working()
        screening = await self._screener.screen(channel, span, probe)
        key_material = None
        if len(screening.stretch.samples):
            key_material = await self._half.run(channel, screening.stretch)
            self._reporter.discussed(
                key_material.outcome, key_material.outcome.bound(self._plan.share_bits)
            )
        self._reporter.screened(screening.failure)
        return key_material

    async def _probe(self, channel: Channel, span: Span) -> bool:
        key_material = await self._discuss(channel, span, probe=True)
        if key_material is None:
            return False
        own = Probe(digest=probe_digest(key_material))
        if await channel.swap(own) != own:
            self._reporter.fails("the two sides' samples do not match: probing until they do")
            return False
        return key_material.outcome.bound(self._plan.share_bits) > 0

    def _new_batch(self, channel: Channel) -> Batch:
        transcript = Transcript(channel, self._identity.role)
        return Batch(transcript, self._store, self._tagged_terms, self._plan.share_bits)

    def _conclude(self, last: Wait) -> None:
        reporter = self._reporter
        if last.state == "recordings differ":
            raise SourceError(last.reason)
        if reporter.problem and not reporter.new_keys:
            raise SourceError(f"no key was agreed: {reporter.problem}")
        reporter.state(last.state, last.reason)
        reporter.summary()


def _differs(new: Offer, old: Offer) -> bool:
    """Room matters only where it runs out, and changes with every key that is taken."""
    return new.model_copy(update={"room": old.room}) != old or bool(new.room) != bool(old.room)


def _public_reason(error: DyadkeyError) -> str:
    """The error itself may quote a sample or a path."""
    return "bad input" if error.exit_code == 2 else "a failure of its source or pool"
