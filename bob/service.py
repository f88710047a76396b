"""Bob's service."""

from typing import TYPE_CHECKING

from agent.service_command import service_command

if TYPE_CHECKING:
    from agent.agreement.party import Party


def party() -> "Party":
    from agent.agreement.party import Party
    from bob.commit import commit, resume
    from bob.half import BobHalf

    return Party("bob", BobHalf, commit, resume)


command = service_command(party)
command.__doc__ = "Run Bob's service: agree keys from samples, and add them to the pool."
