"""The terms in a greeting: the compressed plan, and behind it the protocol's version.

Protocol 1 ignores what follows the plan, and drops a greeting that has any new field. In this form
it can still be greeted, and then be told to upgrade.
"""

import json
import zlib
from typing import NamedTuple

from pydantic import BaseModel

from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.plan import Plan

PROTOCOL = 4
_MAX_PLAN = 2**27


class Release(BaseModel):
    protocol: int = 1
    hybrid: bool = False


class Terms(NamedTuple):
    plan_text: bytes
    release: Release

    @classmethod
    def of(cls, plan: Plan, hybrid: bool) -> "Terms":
        text = plan.model_dump_json(exclude_none=True).encode()
        return cls(text, Release(protocol=PROTOCOL, hybrid=hybrid))

    def encode(self) -> bytes:
        return zlib.compress(self.plan_text, 1) + self.release.model_dump_json().encode()

    @classmethod
    def decode(cls, data: bytes) -> "Terms":
        stream = zlib.decompressobj()
        try:
            text = stream.decompress(data, _MAX_PLAN)
            return cls(text, Release.model_validate_json(stream.unused_data or b"{}"))
        except (zlib.error, ValueError):
            raise PeerError("the plan in a greeting cannot be read") from None

    def plan(self) -> Plan:
        """Return the plan. Compare the protocols first, as a later one may have new fields."""
        try:
            return Plan.model_validate(json.loads(self.plan_text))
        except (ValueError, RecursionError):
            raise PeerError("the plan in a greeting cannot be read") from None
