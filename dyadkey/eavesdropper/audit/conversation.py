"""This module reads the messages of one session back from the log, in each sender's order."""

from dataclasses import dataclass
from typing import TypeVar

from dyadkey.eavesdropper.audit.findings import AuditFindings
from dyadkey.eavesdropper.audit.index import IndexedPacket, PacketIndex, digest_of
from dyadkey.eavesdropper.keys.file import KeySearch
from dyadkey.eavesdropper.log import LogEntry, LogPosition, LogReader
from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.types import Role
from dyadkey.protocol.wire.messages import Abort, Message, Prepare
from dyadkey.protocol.wire.packets import MAX_MESSAGE, bulk, held_size, join, unseal

DueMessage = TypeVar("DueMessage", bound=Message)
_SEAM_BYTES = 4096  # This is more than a key takes in any encoding.


class EndOfTalkError(Exception):
    """The next message is not in the log: most often, the session ended there."""


@dataclass(frozen=True)
class Evidence:
    """This holds what every part of the replay works with: the log, its index and the findings."""

    reader: LogReader
    index: PacketIndex
    findings: AuditFindings
    search: KeySearch | None

    def read(self, slot: IndexedPacket) -> tuple[Message, LogEntry]:
        """Return a packet's message and its log entry. Raise an error if the log has changed."""
        entry = self.reader.entry_at(slot.place)
        payload = entry.payload
        if digest_of(payload) != slot.digest:
            raise self.reader.changed()
        return unseal(payload, None).body, entry

    def where(self, pair: str, place: LogPosition | None) -> str:
        """Name the pair and the line of the log, as the start of a message."""
        return f"pair {pair}" + (f", {self.reader.describe(place)}" if place else "")


class Conversation:
    """This hands out Alice's and Bob's messages of one session, each side's in the order sent."""

    def __init__(self, evidence: Evidence, pair: str, session: int) -> None:
        self._evidence, self._pair, self._session = evidence, pair, session
        self._next_seq: dict[Role, int] = {"alice": 0, "bob": 0}
        self._place: LogPosition | None = None
        self.entry: LogEntry  # This is the entry of the packet that was read last.

    @property
    def where(self) -> str:
        """Name the pair and the line of the packet that was read last."""
        return self._evidence.where(self._pair, self._place)

    def coming(self, sender: Role) -> str:
        """Return the type of the sender's next message, without reading the message."""
        return self._slot(sender).type

    def receive(self, sender: Role, expected: type[DueMessage]) -> DueMessage:
        """Return the sender's next message, and raise PeerError if it is of another type.

        Raise EndOfTalkError if the sender left, or if the log lacks the message.
        """
        message = self._message(sender)
        if isinstance(message, Abort):
            self._evidence.findings.note(f"{self.where}: {sender.title()} left: {message.reason}")
            raise EndOfTalkError
        if not isinstance(message, expected):
            found = type(message).__name__
            raise PeerError(f"{sender.title()} sent {found} where {expected.__name__} was due")
        return message

    def pass_over(self, sender: Role, *types: str) -> None:
        """Skip the sender's next packets for as long as they are of one of these types."""
        while self.coming(sender) in types:
            self._next_seq[sender] += 1

    def skip_to_next_batch(self) -> Prepare | None:
        """Move to just after the next accepted commit, and return its claim.

        Return None if the session has no further accepted commit.
        """
        found = self._evidence.index.next_accepted(self._session, self._next_seq)
        if found is None:
            return None
        claim_seq, ack_seq = found
        self._next_seq["alice"] = claim_seq
        claim, _ = self._part("alice")
        # Alice's claim is followed by her commit, which is skipped too.
        self._next_seq = {"alice": claim_seq + 2, "bob": ack_seq + 1}
        assert isinstance(claim, Prepare)
        return claim

    def _message(self, sender: Role) -> Message:
        """Read the sender's next message, and join its parts if it took several packets."""
        part, more = self._part(sender)
        parts, size = [part], 0
        while more:
            part, more = self._part(sender)
            self._search_seam(parts[-1], part)
            parts.append(part)
            size += held_size(part)
            if size > MAX_MESSAGE:
                raise PeerError("a message is over the size limit")
        return join(parts) if len(parts) > 1 else part

    def _part(self, sender: Role) -> tuple[Message, bool]:
        """Return the body of the sender's next packet, and whether the message goes on."""
        slot = self._slot(sender)
        self._next_seq[sender] += 1
        self._place = slot.place
        part, self.entry = self._evidence.read(slot)
        return part, slot.more

    def _slot(self, sender: Role) -> IndexedPacket:
        slot = self._evidence.index.slot(self._session, sender, self._next_seq[sender])
        if slot is None:
            raise EndOfTalkError
        return slot

    def _search_seam(self, before: Message, after: Message) -> None:
        """Search for a key that is split between two packets, which the first pass cannot see."""
        if search := self._evidence.search:
            for end, start in zip(bulk(before).values(), bulk(after).values(), strict=False):
                search.add(end[-_SEAM_BYTES:] + start[:_SEAM_BYTES], self.where)
