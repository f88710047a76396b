"""Alice's service."""

from typing import TYPE_CHECKING

from dyadkey.cli.service import service_command

if TYPE_CHECKING:
    from dyadkey.service.agreement.party import Party


def party() -> "Party":
    from dyadkey.alice.commit import commit, resume
    from dyadkey.alice.steps import AliceHalf
    from dyadkey.service.agreement.party import Party

    return Party("alice", AliceHalf, commit, resume)


command = service_command(party)
command.__doc__ = "Run Alice's service: agree keys from samples, and add them to the pool."
