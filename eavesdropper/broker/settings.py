"""Where the broker listens, and whom it lets in."""

import hashlib
import hmac
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from agent.mqtt import load_certificate
from protocol.errors import InputError

LOOPBACK = "127.0.0.1"
MAX_PACKET = 2**21
_LISTEN = re.compile(r"(?:(?:\[(?P<v6>[^\]]+)\]|(?P<host>[\w.-]*)):)?(?P<port>[0-9]{1,5})")


@dataclass(frozen=True)
class Settings:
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


def parse_listen(text: str) -> tuple[str, int]:
    """Without a host, the broker stays on loopback."""
    match = _LISTEN.fullmatch(text)
    if not match or int(match["port"]) > 65535:
        raise InputError(f"--listen must be HOST:PORT, [IPV6]:PORT or PORT, not {text!r}")
    return match["v6"] or match["host"] or LOOPBACK, int(match["port"])


def server_tls(
    cert_file: Path | None, key_file: Path | None, ca_file: Path | None
) -> ssl.SSLContext | None:
    """With a CA, clients must show a certificate that it has signed."""
    if cert_file is None:
        if key_file or ca_file:
            raise InputError("--key-file and --ca-file need --cert-file")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    load_certificate(context, cert_file, key_file)
    if ca_file:
        try:
            context.load_verify_locations(ca_file)
        except OSError:
            raise InputError(f"{ca_file}: not a readable CA file") from None
        context.verify_mode = ssl.CERT_REQUIRED
    return context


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
