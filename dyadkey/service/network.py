"""Connections to an MQTT broker, and listening servers. aiomqtt is loaded only when needed."""

from __future__ import annotations

import logging
import re
import secrets
import socket
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import urlsplit

from dyadkey.protocol.errors import InputError

if TYPE_CHECKING:
    import ssl

    import aiomqtt

DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
INCOMING_LIMIT = 1024  # messages; aiomqtt drops those that do not fit
IN_FLIGHT = 256
KEEPALIVE_SECONDS = 30

_library_log = logging.getLogger("dyadkey.mqtt")
_library_log.setLevel(logging.CRITICAL)  # callers report failures in their own words


@dataclass(frozen=True)
class BrokerAccess:
    url: str
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)


class Address(NamedTuple):
    host: str
    port: int
    tls: bool


def parse_url(url: str) -> Address:
    # Checked first, because every later message repeats the URL.
    if "@" in url:
        raise InputError(
            "the broker URL must not hold a user name or password: "
            "give the password in a file, or in DYADKEY_PASSWORD"
        )
    unusable = InputError(
        f"the broker URL must be mqtt://HOST[:PORT] or mqtts://HOST[:PORT], "
        f"not {url.partition('?')[0]!r}"
    )
    try:
        parts = urlsplit(url)
        host, port = parts.hostname or "", parts.port
        host.encode("idna")
    except ValueError:
        raise unusable from None
    has_extras = parts.path not in ("", "/") or parts.query or parts.fragment
    has_blanks = " " in url or not url.isprintable()
    if parts.scheme not in DEFAULT_PORTS or not host or port == 0 or has_extras or has_blanks:
        raise unusable
    return Address(host, port or DEFAULT_PORTS[parts.scheme], tls=parts.scheme == "mqtts")


def new_client(access: BrokerAccess, name: str) -> aiomqtt.Client:
    """A client for one connection: a reused one can miss a refusal. Needs a running loop."""
    import aiomqtt

    address = parse_url(access.url)
    if not address.tls and (access.ca_file or access.cert_file or access.key_file):
        raise InputError(f"certificates are set, but {access.url} has no TLS: use mqtts://")
    if access.password is not None and access.username is None:
        raise InputError("a broker password is set, but no user name")
    return aiomqtt.Client(
        address.host,
        address.port,
        username=access.username,
        password=access.password,
        # Whoever knows a client's ID can take its connection over.
        identifier=f"{name}-{secrets.token_hex(8)}",
        protocol=aiomqtt.ProtocolVersion.V311,
        clean_session=True,
        keepalive=KEEPALIVE_SECONDS,
        max_queued_incoming_messages=INCOMING_LIMIT,
        max_inflight_messages=IN_FLIGHT,
        tls_context=_tls_context(access) if address.tls else None,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        logger=_library_log,
    )


async def subscribe(client: aiomqtt.Client, topic: str) -> None:
    """Subscribe at QoS 1. aiomqtt itself does not raise when the broker refuses."""
    import aiomqtt

    codes = await client.subscribe(topic, qos=1)
    if any(getattr(code, "value", code) not in (0, 1, 2) for code in codes):
        raise aiomqtt.MqttError(f"the broker refused the subscription to {topic}")


def _tls_context(access: BrokerAccess) -> ssl.SSLContext:
    import ssl

    try:
        context = ssl.create_default_context(cafile=access.ca_file)
    except OSError as error:
        raise InputError(f"{access.ca_file}: not a readable CA file ({_why(error)})") from None
    if access.cert_file:
        load_certificate(context, access.cert_file, access.key_file)
    elif access.key_file:
        raise InputError(f"{access.key_file}: a key is set, but no certificate")
    return context


def load_certificate(context: ssl.SSLContext, cert_file: Path, key_file: Path | None) -> None:
    try:
        # Without a password, OpenSSL would ask the terminal for that of an encrypted key.
        context.load_cert_chain(cert_file, key_file, password="")
    except OSError as error:
        files = f"{cert_file} and {key_file}" if key_file else cert_file
        raise InputError(
            f"{files}: not a PEM certificate with its unencrypted key ({_why(error)})"
        ) from None


def _why(error: OSError) -> str:
    reason: str | None = getattr(error, "reason", error.strerror)
    return (reason or "not PEM").replace("_", " ").lower()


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
