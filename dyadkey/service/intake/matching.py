"""Which of the rows on offer both sides have, where there is an index or some rows are dropped."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.types import Array, Role
from dyadkey.protocol.wire.channel import Channel
from dyadkey.protocol.wire.offers import Landmark, Located, Meeting, Offer, RowList
from dyadkey.protocol.wire.packing import pack, unpack, unpack_flags
from dyadkey.samples.alignment import (
    LARGEST,
    Labels,
    Timeline,
    landmark_shape,
    locate,
    movements,
    sifted,
)
from dyadkey.samples.order import select
from dyadkey.samples.types import Rows
from dyadkey.service.console import log
from dyadkey.service.intake.feed import Feed

SIDES: tuple[Role, Role] = ("alice", "bob")


@dataclass(frozen=True)
class _Listed:
    index: Array
    labels: Labels
    timed: bool
    previous: int | None


class Match:
    """Both sides' lists, paired. Lists and counts are Alice's (0) and Bob's (1)."""

    def __init__(
        self, feed: Feed, side: int, offers: list[Offer], listed: list[_Listed], least: int
    ) -> None:
        self._feed, self._side, self._offers = feed, side, offers
        self.counts = [len(each.index) for each in listed]
        self.backlogs = [
            offer.backlog or count < offer.available
            for offer, count in zip(offers, self.counts, strict=True)
        ]
        latest = max((offer.meeting for offer in offers), key=lambda meeting: meeting.number)
        self._number = latest.number
        in_step = all(
            offer.in_step and offer.meeting.number == latest.number and each.previous is not None
            for offer, each in zip(offers, listed, strict=True)
        )
        # The rows before the lists belong together, and so tie the sides' laps to each other.
        self._lead = int(in_step)
        alice, bob = [
            np.append(np.array([each.previous][: self._lead], np.int64), each.index)
            for each in listed
        ]
        self._timeline = timeline = Timeline(alice, bob, any(each.timed for each in listed))
        self._offset = max(-LARGEST, min(latest.offset, LARGEST))
        if not in_step:
            self._offset = timeline.nearest_lap(self._offset)
        pairs = [at - self._lead for at in timeline.pairs(self._offset, [self._lead] * 2)]
        self.hole = self._first_hole(pairs, least)
        if self.hole:  # pairs beyond it may be chance
            pairs = [at[at < start] for at, start in zip(pairs, self.hole[0], strict=True)]
        self.shared = sifted(pairs, [each.labels for each in listed])
        self._refuted = any(offer.in_doubt for offer in offers)
        self._landmark = landmark_shape(min(offer.width for offer in offers))
        self.in_doubt = self._has_landmarks([0, 0]) and (
            self._refuted or (not in_step and timeline.most_laps > 0)
        )

    @classmethod
    async def exchange(
        cls, channel: Channel, feed: Feed, role: Role, offers: list[Offer], least: int, most: int
    ) -> "Match":
        """Each side lists what it has offered, up to `most` rows. A batch takes `least`."""
        side = SIDES.index(role)
        counts = [min(offer.available, most) for offer in offers]
        rows = select(feed.waiting.rows, slice(counts[side]))
        own = _row_list(rows, feed.waiting.previous)
        lists = [own, await channel.swap(own)][:: 1 - 2 * side]
        listed = [_read(*each, offers[0].indexed) for each in zip(lists, counts, strict=True)]
        return cls(feed, side, offers, listed, least)

    @property
    def behind(self) -> int:
        """The side whose list ends first."""
        ends = self._ends()
        return min((0, 1), key=lambda side: (ends[side], not self._offers[side].ended))

    def ticks(self, rows: int) -> Array:
        return self._timeline.ticks(self._timeline.positions[self._side][self._lead :][:rows])

    def meeting_after(self, rows: list[int]) -> Meeting | None:
        if not self._offers[0].indexed:
            return None
        last = [max(0, count + self._lead - 1) for count in rows]
        return Meeting(
            number=self._number + 1,
            offset=self._timeline.offset_from(last, self._offset),
            peer_cursor=self._offers[1 - self._side].cursor,
            peer_rows=rows[1 - self._side],
        )

    def pass_over_unmatched(self) -> None:
        """Both sides give up their rows as far as the list of the one behind goes."""
        self._pass_over(self._rows_through(min(self._ends())))

    async def find_each_other(self, channel: Channel) -> None:
        """Exchange landmarks, and go on from where one of them is found."""
        hole = None if self.in_doubt else self.hole
        starts, (rows, columns) = hole[0] if hole else [0, 0], self._landmark
        if not self._has_landmarks(starts):
            self.pass_over_unmatched()
            return
        side, stops = self._side, [start + rows for start in starts]
        moves = movements(
            select(self._feed.waiting.rows, slice(starts[side], self.counts[side])), columns
        )
        self._feed.pass_over(stops[side], self.meeting_after(stops))
        theirs = await channel.swap(Landmark(movements=pack(moves[:rows] + 1, 2)))
        landmark = unpack(theirs.movements, rows * columns, 2).astype(np.int8) - 1
        places = [start + self._lead for start in starts]
        found = locate(
            self._timeline, side, moves, landmark.reshape(rows, columns), places, self._offset
        )
        own = Located(offset=found)
        answers = [own, await channel.swap(own)][:: 1 - 2 * side]
        offsets = [answer.offset for answer in answers if answer.offset is not None]
        if any(abs(offset) > 2 * LARGEST for offset in offsets):
            raise PeerError("a landmark is located out of range")
        self._number += 1
        if offsets:
            if offsets[0] != self._offset:
                log.info("the sides' indices were out of step, and have been matched again")
            self._offset = offsets[0]
            self._pass_over(self._rows_through(max(self._positions_of(stops))), stops)
        elif hole and hole[1] != self.counts:
            self._pass_over(hole[1], stops)
        elif hole:
            self._pass_over(self._rows_through(min(self._ends())), stops)
        elif self._refuted and self._timeline.most_laps and sum(self.backlogs) == 1:
            # The other side may have started so late that its laps are still to come.
            self._pass_over([self.counts[each] * self.backlogs[each] for each in (0, 1)], stops)
            self._feed.mismatched()

    def _pass_over(self, rows: list[int], passed: Sequence[int] = (0, 0)) -> None:
        rows = [max(counts) for counts in zip(rows, passed, strict=True)]
        self._feed.pass_over(rows[self._side] - passed[self._side], self.meeting_after(rows))

    def _has_landmarks(self, starts: list[int]) -> bool:
        rows = min(count - start for count, start in zip(self.counts, starts, strict=True))
        return self._offers[0].indexed and rows >= self._landmark[0]

    def _first_hole(self, pairs: list[Array], rows: int) -> tuple[list[int], list[int]] | None:
        """Where both lists first go on for so many rows without a pair, and where that ends."""
        bounds = np.array(
            [np.r_[-1, at, count] for at, count in zip(pairs, self.counts, strict=True)]
        )
        holes = np.flatnonzero((np.diff(bounds) > rows).all(axis=0))
        if not len(holes):
            return None
        return (bounds[:, holes[0]] + 1).tolist(), bounds[:, holes[0] + 1].tolist()

    def _ends(self) -> list[int]:
        return self._positions_of(self.counts)

    def _positions_of(self, rows: list[int]) -> list[int]:
        """Of the last of so many rows, on Alice's scale."""
        alice, bob = (
            int(positions[row - 1 + self._lead])
            for positions, row in zip(self._timeline.positions, rows, strict=True)
        )
        return [alice, bob + self._offset]

    def _rows_through(self, position: int) -> list[int]:
        rows = self._timeline.rows_through(position, self._offset)
        return [max(0, count - self._lead) for count in rows]


def _row_list(rows: Rows, previous: int | None) -> RowList:
    def compressed(numbers: "Array | None") -> bytes:
        return b"" if numbers is None else zlib.compress(numbers.astype(">i8").tobytes(), 1)

    return RowList(
        first=0 if rows.index is None else int(rows.index[0]),
        steps=compressed(None if rows.index is None else np.diff(rows.index)),
        timed=rows.timed,
        previous=previous,
        missing=b"" if rows.missing is None else zlib.compress(pack(rows.missing, 1), 1),
        labels=compressed(rows.match),
    )


def _read(listed: RowList, count: int, indexed: bool) -> _Listed:
    def inflated(data: bytes, size: int) -> bytes:
        try:
            if len(plain := zlib.decompressobj().decompress(data, size + 1)) == size:
                return plain
        except zlib.error:
            pass
        raise PeerError("the list of rows cannot be read, or is not of the rows on offer")

    index, missing, labels = np.arange(count), None, None
    if indexed:
        steps = np.frombuffer(inflated(listed.steps, 8 * count - 8), ">i8")
        index = np.cumsum(np.append(listed.first, steps))
    if listed.missing:
        missing = unpack_flags(inflated(listed.missing, -(-count // 8)), count)
    if listed.labels:
        labels = np.frombuffer(inflated(listed.labels, 8 * count), ">i8")
    return _Listed(index, Labels(missing, labels), listed.timed, listed.previous)
