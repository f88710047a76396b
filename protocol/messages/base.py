"""What all messages share."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

Count = Annotated[int, Field(ge=0, lt=2**63)]
Position = Annotated[int, Field(ge=-(2**63), lt=2**63)]
Text = Annotated[str, Field(max_length=500)]


class Strict(BaseModel):
    model_config = ConfigDict(
        strict=True, extra="forbid", frozen=True, ser_json_bytes="base64", val_json_bytes="base64"
    )


class Message(Strict):
    """One step of the discussion.

    Subclasses name themselves in a literal `type` field. Bulk data goes in `bytes` fields, which
    the link cuts across as many packets as they need; all other fields must stay small.
    """
