"""Bob's service."""

from typing import TYPE_CHECKING

from dyadkey.cli.service import service_command

if TYPE_CHECKING:
    from dyadkey.service.agreement.party import Party


def party() -> "Party":
    from dyadkey.bob.commit import commit, resume
    from dyadkey.bob.steps import BobHalf
    from dyadkey.service.agreement.party import Party

    return Party("bob", BobHalf, commit, resume)


command = service_command(party)
command.__doc__ = "Run Bob's service: agree keys from samples, and add them to the pool."
