"""One line of the log.

    {"v":1,"n":7,"time":"...","kind":"publish",...,"prev":"<hash of line 6>","hash":"<hash>"}

`hash` is the SHA-256 of the line's bytes before `,"hash"`, so it covers all earlier lines too.
"""

import base64
import hashlib
import json
from datetime import UTC, datetime
from typing import Literal, NamedTuple

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

VERSION = 1
GENESIS = "0" * 64
OPENING = b'{"v":%d,"n":' % VERSION
MAX_PAYLOAD = 2**22
MAX_LINE = 2**25  # JSON takes up to six bytes for one

Kind = Literal["start", "publish", "gap", "rotation", "stop"]
_SEAL = b',"hash":"%s"}'
_SEAL_LENGTH = len(_SEAL % GENESIS.encode())


class Publish(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False
    will: bool = False

    def fields(self) -> dict[str, object]:
        fields: dict[str, object] = {"topic": self.topic, "qos": self.qos}
        if self.retain:
            fields["retain"] = True
        if self.will:
            fields["will"] = True
        try:
            fields["text"] = self.payload.decode()
        except UnicodeDecodeError:
            fields["base64"] = base64.b64encode(self.payload).decode()
        return fields


class Entry(BaseModel):
    model_config = ConfigDict(
        strict=True, extra="forbid", frozen=True, val_json_bytes="base64", cache_strings=False
    )

    v: Literal[1]
    n: int = Field(ge=0, lt=2**63)
    time: AwareDatetime
    kind: Kind
    note: str = ""
    topic: str = ""
    qos: int = 0
    retain: bool = False
    will: bool = False
    text: str = ""
    base64: bytes = b""
    prev: str
    hash: str

    @property
    def payload(self) -> bytes:
        return self.text.encode() + self.base64


class BadLineError(Exception):
    """Says what is wrong with a line, as the end of a sentence about it."""


def seal(number: int, previous: str, kind: Kind, fields: dict[str, object]) -> tuple[bytes, str]:
    """A line and its hash. The line is printable ASCII, so it is safe on a terminal."""
    now = datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    entry = {"v": VERSION, "n": number, "time": now, "kind": kind, **fields, "prev": previous}
    body = json.dumps(entry, separators=(",", ":")).encode()[:-1]
    digest = hashlib.sha256(body).hexdigest()
    return body + _SEAL % digest.encode() + b"\n", digest


def parse(line: bytes) -> Entry:
    try:
        return Entry.model_validate_json(line)
    except ValidationError:
        raise BadLineError(f"is not an entry of a version {VERSION} log") from None


def is_intact(line: bytes) -> bool:
    line = line.rstrip(b"\r\n")
    digest = hashlib.sha256(line[:-_SEAL_LENGTH]).hexdigest()
    return line.endswith(_SEAL % digest.encode())


def could_be_torn(fragment: bytes) -> bool:
    """Whether a crash could have left this. After a power cut, unwritten blocks read as zeros."""
    return OPENING.startswith(fragment.rstrip(b"\0")[: len(OPENING)])
