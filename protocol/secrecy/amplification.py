"""Privacy amplification: hash partly secret bits down to a key that is uniform within ε."""

from dataclasses import dataclass, field

import numpy as np
from gmpy2 import mpz

from protocol.accounting.harvest import Harvest, Outcome
from protocol.accounting.ledger import Ledger
from protocol.errors import PeerError
from protocol.hashing import Hash, seed_size
from protocol.plan import Draft, Plan


def amplified_ledger(
    plan: Draft, credit: int, disclosed: int, samples: int, input_bits: int
) -> Ledger:
    """length = credit - disclosed - allowance - 2·log2(1/ε) - log2(number of possible lengths)"""
    if credit > input_bits:
        raise PeerError(f"a credit of {credit} bits is claimed for {input_bits} bits")
    return Ledger(
        credit=credit,
        disclosed=disclosed + 1,  # the commit's verdict is an accept flag too
        allowance=plan.eve.allowance(samples, plan.share_bits) if plan.eve else 0,
        safety=2 * plan.share_bits + input_bits.bit_length(),
    )


@dataclass(frozen=True)
class Material:
    """Bits that both sides hold and that Eve may know in part."""

    outcome: Outcome  # its ledger has the credit and what was disclosed so far
    packed: bytes = field(repr=False)  # high bit first
    bits: int

    def ledger(self, plan: Plan, credit: int) -> Ledger:
        outcome = self.outcome
        return amplified_ledger(plan, credit, outcome.ledger.disclosed, outcome.samples, self.bits)

    def seed_size(self, ledger: Ledger) -> int:
        return seed_size(self.bits, ledger.net) if ledger.net > 0 else 0

    def amplify(self, ledger: Ledger, seed: bytes) -> Harvest:
        outcome = Outcome(self.outcome.rounds, self.outcome.failed, self.outcome.samples, ledger)
        if ledger.net <= 0:
            return Harvest(outcome, np.empty(0, np.uint8))
        number = mpz.from_bytes(self.packed, "big") >> 8 * len(self.packed) - self.bits
        key = Hash(seed, self.bits, ledger.net)(number).to_bytes((ledger.net + 7) // 8, "little")
        bits = np.unpackbits(np.frombuffer(key, np.uint8), count=ledger.net, bitorder="little")
        return Harvest(outcome, bits)
