"""The start of a session: compare the terms, and find out where the last commit stands."""

from agent.agreement.books import Books
from protocol.channel import Channel
from protocol.errors import InputError, PoolError
from protocol.plan import Plan
from protocol.recovery import Recovery, recovery
from protocol.types import Role


class PeerOutdatedError(PoolError):
    """The peer's home is an old copy. This side is sound, and can wait for the right one."""


async def greet(channel: Channel, books: Books, role: Role, plan: Plan, encoded: bytes) -> Recovery:
    own = books.hello(encoded)
    peer = await channel.swap(own)
    if peer.plan != own.plan and (differences := plan.differences(Plan.decode(peer.plan))):
        raise InputError(
            f"the plan differs between the sides, in: {', '.join(differences)}. "
            "Give both homes the same plan.toml"
        )
    found = recovery(own, peer) if role == "alice" else recovery(peer, own)
    books.keys.mark_outdated(found.outdated == role)
    if found.outdated is None:
        return found
    cause = (
        "was restored from an old backup, or copied: it lacks steps that the other side has seen. "
        "To go on would reuse one-time keys and samples. Use the current copy, or pair again"
    )
    if found.outdated == role:
        raise PoolError(f"{books.database.path.parent} {cause}")
    raise PeerOutdatedError(f"{found.outdated.title()}'s home {cause}")
