"""The index says where each packet lies in the log, by session, sender and sequence number.

It is a temporary SQLite file, so memory does not grow with the log, and the packets can be read
back in order however the broker repeated, delayed or mixed them.
"""

import hashlib
import sqlite3
from collections.abc import Iterator
from functools import lru_cache
from typing import Literal, NamedTuple

from dyadkey.eavesdropper.log import LogPosition
from dyadkey.protocol.types import PEER, Role
from dyadkey.protocol.wire.messages import Ack, Prepare
from dyadkey.protocol.wire.packets import Packet, Signal

_INDEX_SCHEMA = """
PRAGMA journal_mode = OFF;
CREATE TABLE sessions (id INTEGER PRIMARY KEY, pair, name, UNIQUE (pair, name));
CREATE TABLE receipts (session, sender, received, PRIMARY KEY (session, sender)) WITHOUT ROWID;
CREATE TABLE packets (
    session, sender, seq, type, more, digest, file, line, offset, batch, disputed DEFAULT 0,
    PRIMARY KEY (session, sender, seq)
) WITHOUT ROWID;
CREATE INDEX batches ON packets (session, batch) WHERE batch IS NOT NULL;
"""
# Anyone can publish a lone packet, so a session counts only once it is answered: it has a receipt,
# or packets from both sides.
_ANSWERED = """(
    EXISTS (SELECT 1 FROM receipts WHERE session = id) OR
    EXISTS (SELECT 1 FROM packets WHERE session = id AND sender = 'alice') AND
    EXISTS (SELECT 1 FROM packets WHERE session = id AND sender = 'bob')
)"""
_UNDISPUTED_PACKETS = (
    "SELECT seq, type, more, digest, file, line, offset FROM packets "
    "WHERE session = ? AND sender = ? AND NOT disputed"
)


class IndexedPacket(NamedTuple):
    """This is what the index knows about one packet, without reading it from the log."""

    seq: int
    type: str
    more: bool  # The message goes on in the next packet.
    digest: bytes
    place: LogPosition


def digest_of(payload: bytes) -> bytes:
    """Return a short hash of a packet without its MAC."""
    return hashlib.sha256(payload.partition(b",")[2]).digest()[:16]


class PacketIndex:
    def __init__(self) -> None:
        self.sql = sqlite3.connect("")
        self.sql.executescript(_INDEX_SCHEMA)
        self._session_id = lru_cache(1024)(self._find_session)

    def close(self) -> None:
        self.sql.close()

    def add(
        self, packet: Packet, payload: bytes, place: LogPosition
    ) -> Literal["new", "resend", "conflict"]:
        """Index a packet, and say whether it is new, an exact resend, or in conflict with another.

        A conflict makes its sequence number disputed, and neither packet is read back.
        """
        body = packet.body
        if isinstance(body, Signal):
            if body.type == "receipt" and packet.seq:
                self._add_receipt(packet)
            return "new"
        key = self._session_id(packet.pair, packet.session), packet.sender, packet.seq
        digest = digest_of(payload)
        accepts = isinstance(body, Ack) and body.verdict == "accepted"
        batch = None  # Only claims and accepting acks get one, for `next_accepted` to join on.
        if accepts or isinstance(body, Prepare):
            batch = getattr(body, "batch", None)
        row = (*key, getattr(body, "type", ""), packet.more, digest, *place, batch)
        insert = "INSERT OR IGNORE INTO packets VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, 0)"
        if self.sql.execute(insert, row).rowcount:
            return "new"
        dispute = "UPDATE packets SET disputed = 1 WHERE (session, sender, seq) = (?, ?, ?)"
        differs = self.sql.execute(f"{dispute} AND digest != ?", (*key, digest)).rowcount
        return "conflict" if differs else "resend"

    def pairs(self) -> Iterator[str]:
        """Yield the pairs that have an answered session, in the order of the log."""
        query = f"SELECT pair FROM sessions WHERE {_ANSWERED} GROUP BY pair ORDER BY min(id)"
        return (pair for (pair,) in self.sql.execute(query))

    def sessions(self, pair: str) -> Iterator[int]:
        """Yield the numbers of a pair's answered sessions, in the order of the log."""
        query = f"SELECT id FROM sessions WHERE pair = ? AND {_ANSWERED} ORDER BY id"
        return (session for (session,) in self.sql.execute(query, [pair]))

    def unanswered(self) -> int:
        """Count the packets, other than greetings, of sessions that nobody answered."""
        query = (
            "SELECT count(*) FROM packets WHERE session IN "
            f"(SELECT id FROM sessions WHERE NOT {_ANSWERED}) AND type != 'hello'"
        )
        return int(self.sql.execute(query).fetchone()[0])

    def slot(self, session: int, sender: Role, seq: int) -> IndexedPacket | None:
        """Return the packet with this sequence number, or None if it is missing or disputed."""
        return next(self._slots("AND seq = ?", session, sender, seq), None)

    def slots(self, session: int, sender: Role) -> Iterator[IndexedPacket]:
        """Yield the sender's undisputed packets of a session, in the order sent."""
        return self._slots("ORDER BY seq", session, sender)

    def missing(self, session: int, sender: Role) -> int:
        """Count the sender's packets that the peer has received and the log does not have."""
        query = (
            "SELECT received - (SELECT count(*) FROM packets WHERE (session, sender) = (:id, :of) "
            "AND seq < received) FROM receipts WHERE (session, sender) = (:id, :of)"
        )
        row = self.sql.execute(query, {"id": session, "of": sender}).fetchone()
        return int(row[0]) if row else 0

    def next_accepted(self, session: int, after: dict[Role, int]) -> tuple[int, int] | None:
        """Return the sequence numbers of Alice's next claim that Bob accepted, and of his ack."""
        row = self.sql.execute(
            "SELECT claim.seq, ack.seq FROM packets claim "
            "CROSS JOIN packets ack INDEXED BY batches USING (session, batch) "
            "WHERE session = ? AND (claim.sender, claim.type) = ('alice', 'prepare') "
            "AND (ack.sender, ack.type) = ('bob', 'ack') AND claim.seq >= ? AND ack.seq >= ? "
            "AND NOT (claim.disputed OR ack.disputed) ORDER BY claim.seq LIMIT 1",
            [session, after["alice"], after["bob"]],
        ).fetchone()
        return (row[0], row[1]) if row else None

    def _slots(self, clause: str, *values: object) -> Iterator[IndexedPacket]:
        rows = self.sql.execute(f"{_UNDISPUTED_PACKETS} {clause}", values)
        return (
            IndexedPacket(seq, kind, more, digest, LogPosition(*at))
            for seq, kind, more, digest, *at in rows
        )

    def _add_receipt(self, packet: Packet) -> None:
        self.sql.execute(
            "INSERT INTO receipts VALUES (?, ?, ?) "
            "ON CONFLICT (session, sender) "
            "DO UPDATE SET received = max(received, excluded.received)",
            [self._session_id(packet.pair, packet.session), PEER[packet.sender], packet.seq],
        )

    def _find_session(self, pair: str, name: str) -> int:
        """Return the session's number in the index, and give it one if it is new."""
        self.sql.execute("INSERT OR IGNORE INTO sessions VALUES (NULL, ?, ?)", [pair, name])
        query = "SELECT id FROM sessions WHERE (pair, name) = (?, ?)"
        return int(self.sql.execute(query, [pair, name]).fetchone()[0])
