"""What the discussion of one stretch of samples leaves behind."""

from dataclasses import dataclass, field

from protocol.accounting.ledger import Ledger
from protocol.accounting.lengths import Lengths
from protocol.types import Array, Bits


@dataclass(frozen=True)
class Outcome:
    """The public part. Anyone can compute it from the transcript."""

    rounds: int  # or frames
    failed: int  # of those, the ones in which the sides' samples did not match
    samples: int  # that went into the key bits
    ledger: Ledger = field(default_factory=Ledger)
    lengths: Lengths | None = None  # set, in place of the ledger, where the length is secret

    def bound(self, confidence_bits: int) -> int:
        """Key bits that are there for sure, or except with probability 2^-confidence_bits."""
        if self.lengths is None:
            return max(0, self.ledger.net)
        return self.lengths.bound(confidence_bits)


@dataclass(frozen=True)
class Harvest:
    """The outcome, with the secrets that only Alice and Bob have."""

    outcome: Outcome
    bits: Bits = field(repr=False)
    round_lengths: "Array | None" = field(default=None, repr=False)

    @property
    def ledger(self) -> Ledger:
        return self.outcome.ledger
