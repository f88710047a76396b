"""Where each bit goes, from credit to key."""

from dataclasses import astuple, dataclass

COMMIT_BITS = 3 * 256  # the one-time keys of a commit: confirmation, transcript, acknowledgement
FULL_RESERVE = 32  # commits


@dataclass(frozen=True)
class Ledger:
    credit: int = 0  # secret bits before any charge
    disclosed: int = 0  # sent in public, beyond what the credit is already conditioned on
    allowance: int = 0  # what Eve may know from her own measurements
    safety: int = 0  # the price of ε

    @property
    def net(self) -> int:
        return self.credit - self.disclosed - self.allowance - self.safety

    def __add__(self, other: "Ledger") -> "Ledger":
        return Ledger(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))
