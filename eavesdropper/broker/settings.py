"""Where the broker listens, and whom it lets in."""

import hashlib
import hmac
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from agent.listening import LOOPBACK, server_context
from protocol.errors import InputError

MAX_PACKET = 2**21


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
