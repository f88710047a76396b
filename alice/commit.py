"""Alice's half of a commit. Each step is stored before its message is sent."""

import hmac

from dyadkey.protocol.commit import Recovery
from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.wire.channel import Channel
from dyadkey.protocol.wire.messages import Ack, Ready, Verdict
from dyadkey.service.agreement.commits import CommitStore, Pending, Sealed


async def commit(channel: Channel, store: CommitStore, batch: Sealed) -> Verdict:
    store.prepare(batch)
    await channel.send(batch.pending.claim)
    if await channel.receive(Ready) != Ready(batch=batch.pending.claim.batch):
        raise PeerError("Bob is ready for another batch")
    return await _finish(channel, store, batch.pending)


async def resume(channel: Channel, store: CommitStore, recovery: Recovery) -> Verdict | None:
    pending = store.pending()
    if pending is None:
        return None
    if recovery.action == "discard":
        store.discard()  # its tags never left this host, so its one-time keys are unused
        return None
    return await _finish(channel, store, pending)


async def _finish(channel: Channel, store: CommitStore, pending: Pending) -> Verdict:
    store.mark_sent(pending)
    await channel.send(pending.commit)
    ack = await channel.receive(Ack)
    expected = store.one_time_keys().ack(pending.commit, ack.verdict)
    if not hmac.compare_digest(ack.tag, expected.tag):
        raise PeerError("an acknowledgement fails its one-time tag: the link key may be stolen")
    store.settle(pending, expected)
    return ack.verdict
