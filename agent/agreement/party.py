"""What Alice and Bob each bring to the agreement."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from agent.agreement.books import Books, Sealed
from protocol.channel import Channel
from protocol.half import Half
from protocol.messages.session import Verdict
from protocol.plan import Plan
from protocol.recovery import Recovery
from protocol.types import Random, Role


@dataclass(frozen=True)
class Party:
    role: Role
    half: Callable[[Plan, Random], Half]
    commit: Callable[[Channel, Books, Sealed], Awaitable[Verdict]]
    resume: Callable[[Channel, Books, Recovery], Awaitable[Verdict | None]]
