"""Where a server listens, and how it checks its clients."""

import re
import ssl
from pathlib import Path

from agent.mqtt import load_certificate
from protocol.errors import InputError

LOOPBACK = "127.0.0.1"
_ADDRESS = re.compile(r"(?:(?:\[(?P<v6>[^\]]+)\]|(?P<host>[\w.-]*)):)?(?P<port>[0-9]{1,5})", re.A)


def parse_address(text: str, setting: str) -> tuple[str, int]:
    """Without a host, a server stays on loopback."""
    match = _ADDRESS.fullmatch(text)
    if not match or int(match["port"]) > 65535:
        raise InputError(f"{setting} must be HOST:PORT, [IPV6]:PORT or PORT, not {text!r}")
    return match["v6"] or match["host"] or LOOPBACK, int(match["port"])


def server_context(cert_file: Path, key_file: Path | None, ca_file: Path | None) -> ssl.SSLContext:
    """With a CA, clients must show a certificate that it has signed."""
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
