"""What is fixed at pairing."""

from dataclasses import dataclass, field
from typing import Literal

from protocol.types import Role

Originate = Literal["alice", "bob", "both"]


@dataclass(frozen=True)
class Identity:
    pair: str
    role: Role
    key_bits: int
    originate: Originate
    id_key: str = field(repr=False)  # hex

    def own_numbers(self, agreed: int) -> range:
        """The keys that this side may hand out first. The peer fetches them by ID."""
        if self.originate == "both":
            return range(self.role == "bob", agreed, 2)
        return range(agreed if self.originate == self.role else 0)
