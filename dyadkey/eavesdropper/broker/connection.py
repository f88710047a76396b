"""This module decides whom the broker lets in, and puts limits that amqtt lacks on each client."""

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

MAX_PACKET = 2**21


@dataclass(frozen=True)
class BrokerSettings:
    """These settings say where the broker listens, and whom it lets in."""

    host: str = LOOPBACK
    port: int = 1883
    tls: ssl.SSLContext | None = None
    passwords: dict[str, str] | None = field(default=None, repr=False)  # None admits anyone.
    max_packet: int = MAX_PACKET

    def admits(self, name: str | None, password: str | None) -> bool:
        """Return True if a client may connect. Passwords are compared in constant time."""
        if self.passwords is None:
            return True
        expected = self.passwords.get(name or "", "")
        return hmac.compare_digest(_digest(password or ""), _digest(expected)) and bool(expected)


def server_tls(
    cert_file: Path | None, key_file: Path | None, ca_file: Path | None
) -> ssl.SSLContext | None:
    """Return the broker's TLS context, or None if it has no certificate."""
    if cert_file is None:
        if key_file or ca_file:
            raise InputError("--key-file and --ca-file need --cert-file")
        return None
    return server_context(cert_file, key_file, ca_file)


def read_passwords(path: Path) -> dict[str, str]:
    """Return the passwords by name from a file of NAME:PASSWORD lines. No error quotes a line."""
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
MAX_UNSENT_BYTES = 2**26  # A subscriber may fall this far behind.
_CONNECT = 0x10
_OTHER_VERSIONS = {b"\0\x04MQTT\x05": "MQTT 5", b"\0\x06MQIsdp\x03": "MQTT 3.1"}
_MQTT_3_1_1 = b"\0\x04MQTT\x04"
_UNACCEPTABLE_VERSION = b"\x20\x02\x00\x01"  # Clients of every version understand this CONNACK.


class ClientStream:
    """This is one client's stream. It serves amqtt as both its reader and its writer."""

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
        self.packet_timeout: float | None = CONNECT_SECONDS  # None waits for ever.

    async def read(self, n: int) -> bytes:
        """Return the next `n` bytes, which must all lie within one packet."""
        if n and self._offset == len(self._packet):
            self._packet, self._offset = await self._next_packet(), 0
        if not 0 <= n <= len(self._packet) - self._offset:
            raise self.drop("it sent a malformed packet")
        self._offset += n
        return self._packet[self._offset - n : self._offset]

    async def _next_packet(self) -> bytes:
        """Wait until the broker has room, and read one whole packet within the limits."""
        # amqtt handles each packet in a task, and cancels those not yet run when the stream ends.
        await asyncio.sleep(0)
        while self._congested():
            await asyncio.sleep(0)
        try:
            async with asyncio.timeout(self.packet_timeout):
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
        """Tell the client that its version of MQTT is refused, and return the error to raise."""
        known = (name for start, name in _OTHER_VERSIONS.items() if connect.startswith(start))
        reason = f"it speaks {next(known, 'an unknown protocol')}, and this broker only MQTT 3.1.1"
        log.warning("refused the client at %s: %s", self.get_peer_info()[0], reason)
        self.write(_UNACCEPTABLE_VERSION)
        self._writer.close()
        return ConnectionResetError(reason)

    async def _fixed_header(self) -> tuple[bytes, int]:
        """Read a packet's header, and return it with the length of the body.

        The header is a type byte, and then the length in up to four groups of seven bits, lowest
        first.
        """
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
        if self._writer.transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
            self.drop("it does not keep up with its subscriptions")
        else:
            self._writer.write(data)

    async def drain(self) -> None:
        """Return at once, since amqtt would queue without limit behind a subscriber that stalls."""

    async def close(self) -> None:
        self._writer.close()

    def abort(self) -> None:
        self._writer.transport.abort()

    def drop(self, reason: str) -> ConnectionResetError:
        """Log the reason, cut the client off, and return an error that the caller may raise."""
        log.warning("dropped the client at %s: %s", self.get_peer_info()[0], reason)
        self.abort()
        return ConnectionResetError(reason)

    def get_peer_info(self) -> tuple[str, int]:
        host, port, *_ = self._writer.get_extra_info("peername") or ("an unknown address", 0)
        return host, port

    def get_ssl_info(self) -> object:
        return self._writer.get_extra_info("ssl_object")
