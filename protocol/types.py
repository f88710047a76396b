"""These are the types that every module passes around."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

Role: TypeAlias = Literal["alice", "bob"]
PEER: dict[Role, Role] = {"alice": "bob", "bob": "alice"}

Effort: TypeAlias = Literal["speed", "yield"]
"""The effort says what information reconciliation should save: Bob's time, or disclosed bits."""

Random: TypeAlias = Callable[[int], bytes]
"""Such a function returns so many random bytes. It is `os.urandom`, or a seeded stand-in."""

Array: TypeAlias = "NDArray[Any]"
Bits: TypeAlias = "NDArray[np.uint8]"
"""Each element holds one bit."""

Mask: TypeAlias = "NDArray[np.bool_]"
Samples: TypeAlias = "NDArray[np.unsignedinteger[Any]]"
"""Samples are symbols from 0 to alphabet - 1, as uint8 for alphabets up to 256, else uint32."""
