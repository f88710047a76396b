"""A packet is what is published on the broker.

A payload is `{"mac":"<hex>","packet":<JSON>}`. The MAC covers the packet's exact bytes, and so the
pair, the direction and the position. It is checked before anything is parsed.
"""

import hmac
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Literal, Union

from pydantic import Field, ValidationError

from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.types import Role
from dyadkey.protocol.wire import messages, offers
from dyadkey.protocol.wire.messages import Count, Message, Strict

MAX_PAYLOAD = 128_000  # The strictest common broker allows 128 KB.
MAX_MESSAGE = 2**27  # the most bytes in the bytes fields of one message
_ENVELOPE = 260  # the most bytes of a payload around its body
_LEAST_PART = 300
_OPEN, _MIDDLE, _CLOSE = b'{"mac":"', b'","packet":', b"}"
_MAC = slice(len(_OPEN), len(_OPEN) + 64)
_PACKET = slice(_MAC.stop + len(_MIDDLE), -len(_CLOSE))


class Signal(Message):
    """A signal is the link's own traffic.

    The `seq` of a receipt is the number of packets received in order. A pong repeats its ping's.
    """

    type: Literal["connect", "accept", "reset", "receipt", "ping", "pong"]


MESSAGES = tuple(
    kind
    for module in (messages, offers)
    for kind in vars(module).values()
    if isinstance(kind, type) and Message in kind.__bases__
)

if TYPE_CHECKING:
    Body = Message
else:
    Body = Annotated[Union[(Signal, *MESSAGES)], Field(discriminator="type")]


class Packet(Strict):
    v: Annotated[int, Field(ge=1, le=1)]
    pair: Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
    sender: Role
    session: Annotated[str, Field(pattern=r"^[0-9a-f]{0,64}$")]
    seq: Count = 0
    more: bool = False  # whether the next packet continues the bytes fields of this one
    body: Body


Reason = Literal["oversized", "malformed", "forged", "reflected", "stale"]


class RejectedError(Exception):
    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason


def seal(packet: Packet, key: bytes, size: int = 0) -> bytes:
    """Return the packet's payload with its MAC, padded with spaces to at least `size` bytes."""
    text = packet.model_dump_json().encode().ljust(size - _PACKET.start - len(_CLOSE))
    return b"".join([_OPEN, _mac(key, text), _MIDDLE, text, _CLOSE])


def unseal(payload: bytes, key: bytes | None) -> Packet:
    """Return the packet in a payload, or raise RejectedError.

    Without the key, as for an eavesdropper, the MAC goes unchecked.
    """
    if len(payload) > MAX_PAYLOAD:
        raise RejectedError("oversized")
    frame = payload[: _MAC.start], payload[_MAC.stop : _PACKET.start], payload[_PACKET.stop :]
    if frame != (_OPEN, _MIDDLE, _CLOSE):
        raise RejectedError("malformed")
    text = payload[_PACKET]
    if key is not None and not hmac.compare_digest(payload[_MAC], _mac(key, text)):
        raise RejectedError("forged")
    try:
        return Packet.model_validate_json(text)
    except ValidationError:
        raise RejectedError("malformed") from None


def bulk(message: Message) -> dict[str, bytes]:
    """Return the message's bytes fields, by name."""
    return {name: value for name, value in message if isinstance(value, bytes)}


def held_size(part: Message) -> int:
    """Return the bytes that a part counts towards MAX_MESSAGE.

    Empty parts count too, or they could come for ever.
    """
    return max(sum(map(len, bulk(part).values())), 1000)


def cut(message: Message, payload_size: Callable[[], int]) -> Iterator[tuple[Message, bool]]:
    """Yield the message in parts, each with whether more follow.

    `payload_size` is asked again for each part, since the size may change on the way.
    """
    fields = bulk(message)
    total = sum(map(len, fields.values()))
    if total <= _LEAST_PART:
        yield message, False
        return
    empty = message.model_copy(update=dict.fromkeys(fields, b"")).model_dump_json().encode()
    overhead = _ENVELOPE + len(empty) + 4 * len(fields)  # Base64 pads each field.
    start = 0
    while start < total:
        room = max((payload_size() - overhead) // 4 * 3, _LEAST_PART)
        part, offset = {}, start
        for name, data in fields.items():
            part[name] = data[max(offset, 0) : max(offset + room, 0)]
            offset -= len(data)
        start += room
        yield message.model_copy(update=part), start < total


def join(parts: Sequence[Message]) -> Message:
    """Return the message that `cut` made these parts from."""
    first = parts[0]
    if any(type(part) is not type(first) for part in parts):
        raise PeerError("the parts of a message are of different types")
    joined = {name: b"".join(getattr(part, name) for part in parts) for name in bulk(first)}
    return first.model_copy(update=joined)


def _mac(key: bytes, text: bytes) -> bytes:
    return hmac.digest(key, text, "sha256").hex().encode()
