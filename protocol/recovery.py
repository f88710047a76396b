"""What to do about a commit that a crash interrupted.

A commit is four durable steps, each followed by a message:

    Alice: prepared -> prepare      Bob: prepared -> ready
    Alice: sent     -> commit       Bob: settled  -> ack       Alice: settled

Bob keeps his ack, as phase `sent`, until he spends samples again. Crashes can only leave the
states along this path. Any other pair of states means that one home went back in time.
"""

from typing import Literal, NamedTuple

from protocol.messages.session import Hello
from protocol.types import Role


class Recovery(NamedTuple):
    action: Literal["carry on", "discard", "commit", "repeat ack", "refuse"]
    outdated: Role | None = None


def recovery(alice: Hello, bob: Hello) -> Recovery:
    if bob.settled == alice.settled + 1 and alice.phase == bob.phase == "sent":
        return Recovery("repeat ack")
    if alice.settled != bob.settled:
        return Recovery("refuse", "alice" if alice.settled < bob.settled else "bob")
    if bob.phase == "prepared":
        return Recovery("refuse", "alice") if alice.phase == "none" else Recovery("commit")
    if alice.phase == "sent":
        return Recovery("refuse", "bob")
    return Recovery("discard" if alice.phase == "prepared" else "carry on")
