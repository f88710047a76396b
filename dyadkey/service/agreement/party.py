"""What Alice and Bob each bring to the agreement."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from dyadkey.protocol.commit import Recovery
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.steps import Half
from dyadkey.protocol.types import Random, Role
from dyadkey.protocol.wire.channel import Channel
from dyadkey.protocol.wire.messages import Verdict
from dyadkey.service.agreement.commits import CommitStore, Sealed


@dataclass(frozen=True)
class Party:
    role: Role
    half: Callable[[Plan, Random], Half]
    commit: Callable[[Channel, CommitStore, Sealed], Awaitable[Verdict]]
    resume: Callable[[Channel, CommitStore, Recovery], Awaitable[Verdict | None]]
