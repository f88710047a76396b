"""One session's two streams of messages, read back from the log in order."""

from dataclasses import dataclass
from typing import TypeVar

from dyadkey.eavesdropper.audit.findings import AuditFindings
from dyadkey.eavesdropper.audit.index import PacketIndex, Slot, digest_of
from dyadkey.eavesdropper.keys.file import KeySearch
from dyadkey.eavesdropper.log import LogEntry, LogPosition, LogReader
from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.types import Role
from dyadkey.protocol.wire.messages import Abort, Message, Prepare
from dyadkey.protocol.wire.packets import MAX_MESSAGE, bulk, held_size, join, unseal

DueMessage = TypeVar("DueMessage", bound=Message)
_SEAM = 4096  # bytes; more than a key takes in any encoding


class EndOfTalkError(Exception):
    """The next message is not in the log: most often, the session ended there."""


@dataclass(frozen=True)
class Evidence:
    """What every part of the second pass works with."""

    reader: LogReader
    index: PacketIndex
    findings: AuditFindings
    search: KeySearch | None

    def read(self, slot: Slot) -> tuple[Message, LogEntry]:
        entry = self.reader.entry_at(slot.place)
        if digest_of(payload := entry.payload) != slot.digest:
            raise self.reader.changed()
        return unseal(payload, None).body, entry

    def where(self, pair: str, place: LogPosition | None) -> str:
        return f"pair {pair}" + (f", {self.reader.describe(place)}" if place else "")


class Conversation:
    def __init__(self, evidence: Evidence, pair: str, session: int) -> None:
        self._evidence, self._pair, self._session = evidence, pair, session
        self._next: dict[Role, int] = {"alice": 0, "bob": 0}
        self._place: LogPosition | None = None
        self.entry: LogEntry  # of the latest packet

    @property
    def where(self) -> str:
        return self._evidence.where(self._pair, self._place)

    def coming(self, sender: Role) -> str:
        """The type of the sender's next message."""
        return self._slot(sender).type

    def receive(self, sender: Role, expected: type[DueMessage]) -> DueMessage:
        message = self._message(sender)
        if isinstance(message, Abort):
            self._evidence.findings.note(f"{self.where}: {sender.title()} left: {message.reason}")
            raise EndOfTalkError
        if not isinstance(message, expected):
            found = type(message).__name__
            raise PeerError(f"{sender.title()} sent {found} where {expected.__name__} was due")
        return message

    def pass_over(self, sender: Role, *types: str) -> None:
        while self.coming(sender) in types:
            self._next[sender] += 1

    def skip_to_next_batch(self) -> Prepare | None:
        """Move to just after the next accepted commit, and return its claim."""
        found = self._evidence.index.next_accepted(self._session, self._next)
        if found is None:
            return None
        self._next["alice"] = found[0]
        claim, _ = self._part("alice")
        self._next = {"alice": found[0] + 2, "bob": found[1] + 1}
        assert isinstance(claim, Prepare)
        return claim

    def _message(self, sender: Role) -> Message:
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
        slot = self._slot(sender)
        self._next[sender] += 1
        self._place = slot.place
        part, self.entry = self._evidence.read(slot)
        return part, slot.more

    def _slot(self, sender: Role) -> Slot:
        slot = self._evidence.index.slot(self._session, sender, self._next[sender])
        if slot is None:
            raise EndOfTalkError
        return slot

    def _search_seam(self, before: Message, after: Message) -> None:
        """The first pass sees a packet at a time, and so not a key that two of them share."""
        if search := self._evidence.search:
            for end, start in zip(bulk(before).values(), bulk(after).values(), strict=False):
                search.add(end[-_SEAM:] + start[:_SEAM], self.where)
