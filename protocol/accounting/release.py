"""How a batch is shared between the reserve and the users, and how many keys it releases."""

from collections.abc import Sequence
from typing import NamedTuple

from protocol.accounting.harvest import Outcome
from protocol.accounting.ledger import COMMIT_BITS, FULL_RESERVE, Ledger
from protocol.accounting.lengths import FRACTION_BITS, Lengths, lower_bound
from protocol.messages.session import Account, Prepare


class Allocation(NamedTuple):
    claim: Prepare
    named_rounds: int | None
    """The leading rounds that go to the reserve whole. None if the length is public: then the
    reserve takes a prefix of the bits, and nothing has to be dropped."""


def allocate(
    batch: int, outcomes: Sequence[Outcome], account: Account, key_bits: int, share_bits: int
) -> Allocation | None:
    """None while the outcomes would not pay for their commit and one key more."""
    secret = [outcome.lengths for outcome in outcomes if outcome.lengths is not None]
    lengths = Lengths.joined(secret) if secret else None
    ledger = sum((outcome.ledger for outcome in outcomes if outcome.ledger.net > 0), Ledger())
    worth = ledger.net if lengths is None else lengths.bound(share_bits)
    wanted = FULL_RESERVE - account.reserve + 1
    refill = min(wanted, (worth - key_bits) // COMMIT_BITS)
    if refill < min(wanted, 2):  # a slow source must win back what failed commits spent, too
        return None

    refill_bits = refill * COMMIT_BITS
    named = None
    if lengths is None:
        least = worth - refill_bits
        mean, variance = least << FRACTION_BITS, 0
    else:
        # A pad cut out of the users' stream would decide where their later keys start.
        named = lengths.rounds_for(refill_bits, share_bits)
        mean, variance, least = lengths.total(slice(named, None))
        for_reserve = lengths.total(slice(named))[0] >> FRACTION_BITS
        for_users = (account.mean + mean >> FRACTION_BITS) - (account.mean >> FRACTION_BITS)
        ledger = Ledger(credit=for_reserve + for_users, safety=for_reserve - refill_bits)

    batches = account.batches + 1
    mean, variance, least = account.mean + mean, account.variance + variance, account.least + least
    # Batch j gets 1/(j(j+1)) of the risk, so that the bound holds at all times at once.
    confidence_bits = share_bits + (batches * (batches + 1)).bit_length()
    keys = lower_bound(mean, variance, least, confidence_bits) // key_bits
    claim = Prepare(
        batch=batch,
        credit=ledger.credit,
        disclosed=ledger.disclosed,
        allowance=ledger.allowance,
        safety=ledger.safety,
        refill=refill,
        account=Account(
            batches=batches,
            reserve=account.reserve - 1 + refill,
            mean=mean,
            variance=variance,
            least=least,
            keys=max(account.keys, keys),
        ),
    )
    return Allocation(claim, named)
