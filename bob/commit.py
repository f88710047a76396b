"""Bob's half of a commit. Each step is stored before its message is sent."""

import hmac

from dyadkey.protocol.commit import Recovery
from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.wire.channel import Channel
from dyadkey.protocol.wire.messages import Commit, Prepare, Ready, Verdict
from dyadkey.service.agreement.commits import CommitStore, Pending, Sealed


async def commit(channel: Channel, store: CommitStore, batch: Sealed) -> Verdict:
    if await channel.receive(Prepare) != batch.pending.claim:
        raise PeerError("Alice's count of the batch differs from Bob's")
    store.prepare(batch)
    await channel.send(Ready(batch=batch.pending.claim.batch))
    return await _finish(channel, store, batch.pending)


async def resume(channel: Channel, store: CommitStore, recovery: Recovery) -> Verdict | None:
    if recovery.action == "repeat ack" and (ack := store.last_ack()):
        await channel.receive(Commit)
        await channel.send(ack)
        return ack.verdict
    if pending := store.pending():
        return await _finish(channel, store, pending)
    return None


async def _finish(channel: Channel, store: CommitStore, pending: Pending) -> Verdict:
    theirs, ours = await channel.receive(Commit), pending.commit
    verdict: Verdict = "accepted"
    if theirs.batch != ours.batch or not hmac.compare_digest(theirs.transcript, ours.transcript):
        verdict = "transcripts differ"
    elif not hmac.compare_digest(theirs.confirmation, ours.confirmation):
        verdict = "keys differ"
    ack = store.one_time_keys().ack(ours, verdict)
    store.settle(pending, ack)
    await channel.send(ack)
    return verdict
