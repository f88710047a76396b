"""The start of a session: compare the terms, and finish a commit that a crash interrupted."""

from dyadkey.protocol.commit import Greeting, OutdatedHomeError, Standing
from dyadkey.protocol.errors import InputError, PoolError
from dyadkey.protocol.types import PEER, Role
from dyadkey.protocol.wire.channel import Channel
from dyadkey.protocol.wire.messages import Abort, Hello, Verdict
from dyadkey.protocol.wire.terms import Terms
from dyadkey.service.agreement.commits import CommitStore


class PeerOutdatedError(PoolError):
    """The peer's home is an old copy, or the releases differ. This side can wait for better."""


async def greet(channel: Channel, store: CommitStore, terms: Terms) -> Verdict | None:
    """Returns the verdict on an interrupted commit, if there was one."""
    identity, standing = store.keys.identity, store.state().standing
    own = Hello(
        plan=terms.encode(),
        key_bits=identity.key_bits,
        settled=standing.settled,
        phase=standing.phase,
        account=store.account(),
    )
    peer = await channel.swap(own)
    if peer.plan != own.plan:
        await _compare(channel, identity.role, terms, Terms.decode(peer.plan))
    greeting = Greeting(Standing(peer.settled, peer.phase), store.one_time_keys())
    try:
        verdict = await store.run(channel, greeting)
    except OutdatedHomeError as outdated:
        store.keys.mark_outdated(outdated.role == identity.role)
        cause = (
            "was restored from an old backup, or copied: it lacks steps that the other side has "
            "seen. To go on would reuse one-time keys and samples. Use the current copy, or pair "
            "again"
        )
        if outdated.role == identity.role:
            raise PoolError(f"{store.database.path.parent} {cause}") from None
        raise PeerOutdatedError(f"{outdated.role.title()}'s home {cause}") from None
    store.keys.mark_outdated(False)
    return verdict


async def _compare(channel: Channel, role: Role, own: Terms, peer: Terms) -> None:
    if peer.release.protocol != own.release.protocol:
        older = role if own.release.protocol < peer.release.protocol else PEER[role]
        advice = f"upgrade dyadkey on {older.title()}'s host"
        await channel.send(Abort(reason=f"a difference of releases ({advice})"))
        raise PeerOutdatedError(f"the sides run different releases: {advice}. Both pools are kept")
    if differences := own.plan().differences(peer.plan()):
        raise InputError(
            f"the plan differs between the sides, in: {', '.join(differences)}. "
            "Give both homes the same plan.toml"
        )
