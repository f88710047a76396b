"""A scheme run on two arrays, with no broker and no pool."""

import os

from alice.half import AliceHalf
from bob.half import BobHalf
from protocol.accounting.harvest import Harvest
from protocol.memory import Discussion, discuss
from protocol.plan import Plan
from protocol.stretch import Stretch
from protocol.types import Random, Samples


def run_scheme(
    plan: Plan, alice_samples: Samples, bob_samples: Samples, random: Random = os.urandom
) -> Discussion[Harvest]:
    """Discuss all whole blocks that both sides have, as one stretch."""
    count = min(len(alice_samples), len(bob_samples)) // plan.block * plan.block
    return discuss(
        lambda channel: AliceHalf(plan, random).run(channel, Stretch(alice_samples[:count])),
        lambda channel: BobHalf(plan, random).run(channel, Stretch(bob_samples[:count])),
    )
