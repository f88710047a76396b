"""The start of a session: compare the terms, and finish a commit that a crash interrupted."""

from collections.abc import Callable

from dyadkey.protocol.commit import Greeting, OutdatedHomeError, Standing
from dyadkey.protocol.errors import PoolError
from dyadkey.protocol.types import PEER
from dyadkey.protocol.wire.channel import Channel
from dyadkey.protocol.wire.messages import Abort, Hello, Verdict
from dyadkey.protocol.wire.terms import Terms
from dyadkey.service.agreement.commits import CommitStore
from dyadkey.service.pool.held import CommitChannel
from dyadkey.service.trouble import TermsError


class PeerOutdatedError(PoolError):
    """The peer's home is an old copy, or the releases differ. This side can wait for better."""


class PlansDifferError(TermsError):
    """The plans differ, as they do while only one host has been given a new one."""


async def greet(
    channel: Channel, store: CommitStore, terms: Terms, settled: Callable[[Verdict], None]
) -> None:
    """Open a session. `settled` gets the verdict on an interrupted commit, if there was one."""
    identity, standing = store.keys.identity, store.state().standing
    own = Hello(
        plan=terms.encode(),
        key_bits=identity.key_bits,
        settled=standing.settled,
        phase=standing.phase,
        account=store.account(),
    )
    peer = await channel.swap(own)
    theirs = terms if peer.plan == own.plan else Terms.decode(peer.plan)
    if theirs.release.protocol != terms.release.protocol:
        is_older = terms.release.protocol < theirs.release.protocol
        older = identity.role if is_older else PEER[identity.role]
        advice = f"upgrade dyadkey on {older.title()}'s host"
        await channel.send(Abort(reason=f"a difference of releases ({advice})"))
        raise PeerOutdatedError(f"the sides run different releases: {advice}. Both pools are kept")

    # A commit needs no plan, and one side may have handed out its keys already.
    if verdict := await _finish_commit(channel, store, Standing(peer.settled, peer.phase)):
        settled(verdict)
    if theirs is not terms and (differences := terms.plan().differences(theirs.plan())):
        reason = (
            f"the plan differs between the sides, in: {', '.join(differences)}. "
            "Give Alice and Bob the same one with `dyadkey replan`"
        )
        raise PlansDifferError(reason)


async def _finish_commit(channel: Channel, store: CommitStore, peer: Standing) -> Verdict | None:
    role, greeting = store.keys.identity.role, Greeting(peer, store.one_time_keys())
    try:
        verdict = await store.run(CommitChannel(channel, store.database), greeting)
    except OutdatedHomeError as outdated:
        store.keys.set_outdated(outdated.role == role)
        cause = (
            "was restored from an old backup, or copied: it lacks steps that the other side has "
            "seen. To go on would reuse one-time keys and samples. Use the current copy, or pair "
            "again and start the new homes with --from-end"
        )
        if outdated.role == role:
            raise PoolError(f"{store.database.path.parent} {cause}") from None
        raise PeerOutdatedError(f"{outdated.role.title()}'s home {cause}") from None
    store.keys.set_outdated(False)
    return verdict
