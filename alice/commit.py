"""Alice's half of a commit. Each step is stored before its message is sent."""

import hmac

from agent.agreement.books import Books, Pending, Sealed
from protocol.channel import Channel
from protocol.errors import PeerError
from protocol.messages.session import Ack, Ready, Verdict
from protocol.recovery import Recovery


async def commit(channel: Channel, books: Books, batch: Sealed) -> Verdict:
    books.prepare(batch)
    await channel.send(batch.pending.claim)
    if await channel.receive(Ready) != Ready(batch=batch.pending.claim.batch):
        raise PeerError("Bob is ready for another batch")
    return await _finish(channel, books, batch.pending)


async def resume(channel: Channel, books: Books, recovery: Recovery) -> Verdict | None:
    pending = books.pending()
    if pending is None:
        return None
    if recovery.action == "discard":
        books.discard()  # its tags never left this host, so its one-time keys are unused
        return None
    return await _finish(channel, books, pending)


async def _finish(channel: Channel, books: Books, pending: Pending) -> Verdict:
    books.mark_sent(pending)
    await channel.send(pending.commit)
    ack = await channel.receive(Ack)
    expected = books.pads().ack(pending.commit, ack.verdict)
    if not hmac.compare_digest(ack.tag, expected.tag):
        raise PeerError("an acknowledgement fails its one-time tag: the link key may be stolen")
    books.settle(pending, expected)
    return ack.verdict
