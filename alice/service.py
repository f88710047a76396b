"""Alice's service."""

from typing import TYPE_CHECKING

from agent.service_command import service_command

if TYPE_CHECKING:
    from agent.agreement.party import Party


def party() -> "Party":
    from agent.agreement.party import Party
    from alice.commit import commit, resume
    from alice.half import AliceHalf

    return Party("alice", AliceHalf, commit, resume)


command = service_command(party)
command.__doc__ = "Run Alice's service: agree keys from samples, and add them to the pool."
