"""Choosing the next stretch. Both sides derive the same answer from the same two offers."""

import zlib
from dataclasses import dataclass

import numpy as np

from dyadkey.protocol.errors import InputError, PeerError
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.types import Array, Role
from dyadkey.protocol.wire.channel import Channel
from dyadkey.protocol.wire.offers import Offer, Rows
from dyadkey.service.agreement.feed import Feed, capacity


@dataclass(frozen=True)
class Span:
    recording: int  # Alice's number for it
    start: int
    stop: int
    samples: int
    own_rows: "Array | None" = None  # with an index: where they are among this side's rows


@dataclass(frozen=True)
class Wait:
    state: str
    reason: str
    final: bool = False  # nothing more will come from these files
    move_on: bool = False  # if this side's file has a successor, it is time to open it


async def choose(
    channel: Channel,
    feed: Feed,
    role: Role,
    own: Offer,
    peer: Offer,
    plan: Plan,
    key_bits: int,
    most: int,
) -> Span | Wait | None:
    """None if a side has had to pass over samples: offer again at once."""
    offers: dict[Role, Offer] = {"alice": own, "bob": peer}
    if role == "bob":
        offers = {"alice": peer, "bob": own}
    if own.indexed != peer.indexed:
        raise InputError("only one side has an index column: give --index on both, or on neither")
    recording = _recording(offers["alice"], offers["bob"])
    if recording is None:
        return _different_recordings(offers, own)
    if own.cursor != peer.cursor:
        feed.skip_to(peer.cursor)
        return None

    shorter = min(offers, key=lambda side: (offers[side].available, not offers[side].ended))
    if offers[shorter].available < plan.min_batch:
        final = any(o.ended and o.available < plan.min_batch for o in offers.values())
        missing = plan.min_batch - offers[shorter].available
        return _too_few(shorter, missing, plan, final, own.available < plan.min_batch)
    fuller = min(offers, key=lambda side: offers[side].room)
    if not offers[fuller].room:
        return _no_room(fuller)
    fitting = offers[fuller].room * key_bits // max(1, (plan.alphabet - 1).bit_length())
    most = max(plan.min_batch, min(most, fitting))
    if own.indexed:
        return await _by_index(channel, feed, role, offers, plan, recording, most)
    samples = _whole_blocks(min(own.available, peer.available, most), plan)
    return Span(recording, own.cursor, own.cursor + samples, samples)


def _recording(alice: Offer, bob: Offer) -> int | None:
    """The number of the recording that both sides have open, if they have the same one."""
    if alice.indexed:  # rows are matched by their index, whichever files they are in
        return alice.recording or alice.recordings + 1
    if alice.recording == bob.recording:
        return alice.recording or max(alice.recordings, bob.recordings) + 1
    for knowing, other in ((alice, bob), (bob, alice)):
        if other.recording is None and (knowing.recording or 0) > other.recordings:
            return knowing.recording  # the other side crashed before it stored the number
    return None


async def _by_index(
    channel: Channel,
    feed: Feed,
    role: Role,
    offers: dict[Role, Offer],
    plan: Plan,
    recording: int,
    most: int,
) -> Span | Wait | None:
    steps = zlib.compress(np.diff(feed.index).astype(">i8").tobytes(), 1)
    theirs = _index(await channel.swap(Rows(first=int(feed.index[0]), steps=steps)), plan)
    shared, own_rows, _ = np.intersect1d(feed.index, theirs, True, return_indices=True)
    samples = _whole_blocks(min(len(shared), most), plan)
    if samples >= plan.min_batch:
        stop = int(shared[samples - 1]) + 1
        return Span(recording, int(shared[0]), stop, samples, own_rows[:samples])

    last = {side: int((feed.index if side == role else theirs)[-1]) for side in offers}
    behind = min(offers, key=lambda side: (last[side], not offers[side].ended))
    if offers[behind].available >= capacity(plan, indexed=True):
        feed.skip_to(last[behind] + 1)
        return None
    return _too_few(
        behind, plan.min_batch - len(shared), plan, offers[behind].ended, behind == role
    )


def _index(rows: Rows, plan: Plan) -> Array:
    try:
        data = zlib.decompressobj().decompress(rows.steps, 8 * capacity(plan, indexed=True))
        index: Array = np.cumsum(np.append(rows.first, np.frombuffer(data, ">i8")))
    except (zlib.error, ValueError):
        raise PeerError("the list of row indices cannot be read") from None
    if (index[1:] <= index[:-1]).any():
        raise PeerError("the row indices do not rise")
    return index


def _whole_blocks(samples: int, plan: Plan) -> int:
    return samples - samples % plan.block


def _too_few(side: Role, missing: int, plan: Plan, final: bool, move_on: bool) -> Wait:
    what = "samples are used up" if final else "source has no new samples"
    reason = (
        f"{side.title()}'s {what}: the next batch needs {missing:,} more "
        f"(a batch takes at least {plan.min_batch:,} that both sides have)"
    )
    return Wait("waiting for samples", reason, final, move_on)


def _no_room(side: Role) -> Wait:
    reason = (
        f"{side.title()}'s pool or disk is full: take keys (those held for the peer count too), "
        "raise max_keys or free some space"
    )
    return Wait("pool full", reason)


def _different_recordings(offers: dict[Role, Offer], own: Offer) -> Wait:
    which = " and ".join(
        f"{side.title()} has {f'recording {o.recording}' if o.recording else 'a new one'}"
        for side, o in offers.items()
    )
    reason = (
        f"the sides have different recordings open: {which}. Give both the files that were used "
        "together before, or both a new one: samples that met the wrong file are spent too"
    )
    final = any(offer.ended or offer.available for offer in offers.values())
    behind = own.recording is not None and all(
        (offer.recording or own.recording) >= own.recording for offer in offers.values()
    )
    return Wait("recordings differ", reason, final, behind)
