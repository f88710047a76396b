"""Bob's half of a commit. Each step is stored before its message is sent."""

import hmac

from agent.agreement.books import Books, Pending, Sealed
from protocol.channel import Channel
from protocol.errors import PeerError
from protocol.messages.session import Commit, Prepare, Ready, Verdict
from protocol.recovery import Recovery


async def commit(channel: Channel, books: Books, batch: Sealed) -> Verdict:
    if await channel.receive(Prepare) != batch.pending.claim:
        raise PeerError("Alice's count of the batch differs from Bob's")
    books.prepare(batch)
    await channel.send(Ready(batch=batch.pending.claim.batch))
    return await _finish(channel, books, batch.pending)


async def resume(channel: Channel, books: Books, recovery: Recovery) -> Verdict | None:
    if recovery.action == "repeat ack" and (ack := books.last_ack()):
        await channel.receive(Commit)
        await channel.send(ack)
        return ack.verdict
    if pending := books.pending():
        return await _finish(channel, books, pending)
    return None


async def _finish(channel: Channel, books: Books, pending: Pending) -> Verdict:
    theirs, ours = await channel.receive(Commit), pending.commit
    verdict: Verdict = "accepted"
    if theirs.batch != ours.batch or not hmac.compare_digest(theirs.transcript, ours.transcript):
        verdict = "transcripts differ"
    elif not hmac.compare_digest(theirs.confirmation, ours.confirmation):
        verdict = "keys differ"
    ack = books.pads().ack(ours, verdict)
    books.settle(pending, ack)
    await channel.send(ack)
    return verdict
