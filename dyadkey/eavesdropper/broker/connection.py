"""A client's stream as amqtt sees it, with the limits that amqtt lacks."""

import asyncio
import hashlib
import hmac
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from dyadkey.protocol.errors import InputError
from dyadkey.service.console import log
from dyadkey.service.network import LOOPBACK, server_context

# Where the broker listens, and whom it lets in.

MAX_PACKET = 2**21


@dataclass(frozen=True)
class BrokerSettings:
    host: str = LOOPBACK
    port: int = 1883
    tls: ssl.SSLContext | None = None
    passwords: dict[str, str] | None = field(default=None, repr=False)  # None: anyone may connect
    max_packet: int = MAX_PACKET

    def admits(self, name: str | None, password: str | None) -> bool:
        if self.passwords is None:
            return True
        expected = self.passwords.get(name or "", "")
        return hmac.compare_digest(_digest(password or ""), _digest(expected)) and bool(expected)


def server_tls(
    cert_file: Path | None, key_file: Path | None, ca_file: Path | None
) -> ssl.SSLContext | None:
    if cert_file is None:
        if key_file or ca_file:
            raise InputError("--key-file and --ca-file need --cert-file")
        return None
    return server_context(cert_file, key_file, ca_file)


def read_passwords(path: Path) -> dict[str, str]:
    try:
        lines = path.read_text("utf-8-sig").split("\n")
    except UnicodeDecodeError:
        raise InputError(f"{path}: not UTF-8 text") from None
    passwords = {}
    for number, line in enumerate(lines, 1):
        if not line.strip() or line.startswith("#"):
            continue
        name, _, password = line.partition(":")
        if not name or not password:
            raise InputError(f"{path}, line {number}: expected NAME:PASSWORD")
        if password.startswith(("$6$", "$7$", "$argon2")):
            raise InputError(f"{path}, line {number}: expected the password itself, not its hash")
        if name in passwords:
            raise InputError(f"{path}, line {number}: this name already has a password")
        passwords[name] = password
    if not passwords:
        raise InputError(f"{path}: holds no NAME:PASSWORD line")
    return passwords


def _digest(password: str) -> bytes:
    return hashlib.sha256(password.encode()).digest()


CONNECT_SECONDS = 10
MAX_UNSENT = 2**26  # bytes that a subscriber may fall behind
_CONNECT = 0x10
_PROTOCOLS = {b"\0\x04MQTT\x05": "MQTT 5", b"\0\x06MQIsdp\x03": "MQTT 3.1"}
_MQTT_3_1_1 = b"\0\x04MQTT\x04"
_UNACCEPTABLE_VERSION = b"\x20\x02\x00\x01"  # a CONNACK that clients of every version understand


class ClientStream:
    """Serves as both of amqtt's adapters, the reader and the writer."""

    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        max_packet: int,
        congested: Callable[[], bool],
    ) -> None:
        self._reader = reader
        self._writer = writer
        self._max_packet = max_packet
        self._congested = congested
        self._packet = b""
        self._offset = 0
        self.patience: float | None = CONNECT_SECONDS  # for the next packet to arrive

    async def read(self, n: int) -> bytes:
        if n and self._offset == len(self._packet):
            self._packet, self._offset = await self._next_packet(), 0
        if not 0 <= n <= len(self._packet) - self._offset:
            raise self.drop("it sent a malformed packet")
        self._offset += n
        return self._packet[self._offset - n : self._offset]

    async def _next_packet(self) -> bytes:
        # amqtt handles each packet in a task, and cancels those not yet run when the stream ends.
        await asyncio.sleep(0)
        while self._congested():
            await asyncio.sleep(0)
        try:
            async with asyncio.timeout(self.patience):
                header, length = await self._fixed_header()
                if length > self._max_packet:
                    raise self.drop(f"its packet of {length} bytes is over {self._max_packet}")
                body = await self._reader.readexactly(length)
        except TimeoutError:
            raise self.drop("it fell silent") from None
        if header[0] == _CONNECT and not body.startswith(_MQTT_3_1_1):
            raise self._refuse_version(body)
        return header + body

    def _refuse_version(self, connect: bytes) -> ConnectionResetError:
        known = (name for start, name in _PROTOCOLS.items() if connect.startswith(start))
        reason = f"it speaks {next(known, 'an unknown protocol')}, and this broker only MQTT 3.1.1"
        log.warning("refused the client at %s: %s", self.get_peer_info()[0], reason)
        self.write(_UNACCEPTABLE_VERSION)
        self._writer.close()
        return ConnectionResetError(reason)

    async def _fixed_header(self) -> tuple[bytes, int]:
        """A type byte, then the length in up to four groups of seven bits, lowest first."""
        header, length = await self._reader.readexactly(1), 0
        for shift in (0, 7, 14, 21):
            header += await self._reader.readexactly(1)
            length |= (header[-1] & 0x7F) << shift
            if header[-1] < 0x80:
                return header, length
        raise self.drop("it sent a malformed packet")

    def write(self, data: bytes) -> None:
        if self._writer.is_closing():
            return
        if self._writer.transport.get_write_buffer_size() > MAX_UNSENT:
            self.drop("it does not keep up with its subscriptions")
        else:
            self._writer.write(data)

    async def drain(self) -> None:
        """Never waits: amqtt would queue without limit behind a subscriber that stalls."""

    async def close(self) -> None:
        self._writer.close()

    def abort(self) -> None:
        self._writer.transport.abort()

    def drop(self, reason: str) -> ConnectionResetError:
        log.warning("dropped the client at %s: %s", self.get_peer_info()[0], reason)
        self.abort()
        return ConnectionResetError(reason)

    def get_peer_info(self) -> tuple[str, int]:
        host, port, *_ = self._writer.get_extra_info("peername") or ("an unknown address", 0)
        return host, port

    def get_ssl_info(self) -> object:
        return self._writer.get_extra_info("ssl_object")
