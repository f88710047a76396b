"""Connections to an MQTT broker, and listening servers. aiomqtt is loaded only when needed."""

from __future__ import annotations

import asyncio
import logging
import random
import re
import secrets
import socket
import ssl
from collections.abc import AsyncIterator, Coroutine, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import urlsplit

from dyadkey.protocol.errors import InputError

if TYPE_CHECKING:
    import aiomqtt

DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
MAX_BROKERS = 16
INCOMING_LIMIT = 1024  # messages; aiomqtt drops those that do not fit
IN_FLIGHT = 256
KEEPALIVE_SECONDS = 30
STABLE_SECONDS = 5.0  # a connection that lasts this long has worked
_FIRST_PAUSE = 0.1
_CANCEL_AGAIN = 0.25
_NO_DELAY = socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
_SEPARATOR = re.compile(r"[,;\s]+")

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
    client_id: str | None = None


class Address(NamedTuple):
    host: str
    port: int
    tls: bool
    websocket_path: str | None = None


def parse_url(url: str) -> Address:
    # Checked first, because every later message repeats the URL.
    if "@" in url:
        raise InputError(
            "the broker URL must not hold a user name or password: "
            "give the password in a file, or in DYADKEY_PASSWORD"
        )
    unusable = InputError(
        "the broker URL must be mqtt://HOST[:PORT], mqtts://HOST[:PORT], ws://HOST[:PORT][/PATH] "
        f"or wss://HOST[:PORT][/PATH], not {url.partition('?')[0][:200]!r}"
    )
    try:
        parts = urlsplit(url)
        host, port = parts.hostname or "", parts.port
        host.encode("idna")
    except ValueError:
        raise unusable from None
    websocket = parts.scheme in ("ws", "wss")
    bad_path = not parts.path.isascii() if websocket else parts.path not in ("", "/")
    has_extras = bad_path or parts.query or parts.fragment
    has_blanks = " " in url or not url.isprintable()
    if parts.scheme not in DEFAULT_PORTS or not host or port == 0 or has_extras or has_blanks:
        raise unusable
    tls, path = parts.scheme in ("mqtts", "wss"), (parts.path or "/mqtt") if websocket else None
    return Address(host, port or DEFAULT_PORTS[parts.scheme], tls, path)


def split_urls(given: str | Iterable[str]) -> tuple[str, ...]:
    """One URL or several, each once. A text may list them with commas or spaces, or as in JSON."""
    texts = [given] if isinstance(given, str) else given
    urls = (url.strip("\"'") for text in texts for url in _SEPARATOR.split(_unbracketed(text)))
    return tuple(dict.fromkeys(filter(None, urls)))


def check_urls(urls: Sequence[str]) -> None:
    if not 1 <= len(urls) <= MAX_BROKERS:
        raise InputError(f"give 1 to {MAX_BROKERS} broker URLs, not {len(urls)}")
    for url in urls:
        parse_url(url)


def _unbracketed(text: str) -> str:
    text = text.strip()
    return text[1:-1] if text.startswith("[") and text.endswith("]") else text


def new_client(access: BrokerAccess, name: str) -> aiomqtt.Client:
    """A client for one connection: a reused one can miss a refusal. Needs a running loop."""
    import aiomqtt

    class Client(aiomqtt.Client):
        def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
            """aiomqtt's own watches the socket even if a lost connection has closed it by then."""

            def write() -> None:
                try:
                    client.loop_write()
                except Exception as error:
                    if not self._disconnected.done():
                        self._disconnected.set_exception(error)

            def watch() -> None:
                if sock.fileno() >= 0:
                    self._loop.add_writer(sock.fileno(), write)

            self._loop.call_soon_threadsafe(watch)

    address = parse_url(access.url)
    return Client(
        address.host,
        address.port,
        username=access.username,
        password=access.password,
        identifier=access.client_id or random_client_id(name),
        transport="websockets" if address.websocket_path else "tcp",
        websocket_path=address.websocket_path,
        protocol=aiomqtt.ProtocolVersion.V311,
        clean_session=True,
        keepalive=KEEPALIVE_SECONDS,
        max_queued_incoming_messages=INCOMING_LIMIT,
        max_inflight_messages=IN_FLIGHT,
        tls_context=check_access(access),
        socket_options=[_NO_DELAY],
        logger=_library_log,
    )


@asynccontextmanager
async def connect(access: BrokerAccess, name: str) -> AsyncIterator[aiomqtt.Client]:
    """A connected client, with two things that aiomqtt leaves undone."""
    client = new_client(access, name)
    paho = client._client
    try:
        async with client:
            # It sets no options on a WebSocket, where each round trip would wait for an ACK.
            if wrapped := getattr(paho.socket(), "_socket", None):
                wrapped.setsockopt(*_NO_DELAY)
            yield client
    finally:
        paho.disconnect()  # it leaves the socket open if the broker did not answer in time


async def until_first_ends(*jobs: Coroutine[None, None, None]) -> None:
    """Runs jobs that use a client, and leaves none of them running, however it ends.

    Cancelling once is not enough: on Python 3.11, aiomqtt swallows a cancellation that meets the
    broker's answer.
    """
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        cancelled = None
        while running := [task for task in tasks if task.cancel()]:
            try:
                await asyncio.wait(running, timeout=_CANCEL_AGAIN)
            except asyncio.CancelledError as error:
                cancelled = error
        await asyncio.gather(*tasks, return_exceptions=True)
        if cancelled:
            raise cancelled
    for task in done:
        task.result()


class Backoff:
    """Pauses between connections. They are random, so that a broker's clients do not all return
    at once, and they keep growing while connections are dropped soon after they are made."""

    def __init__(self, longest: float = 5.0) -> None:
        self._longest, self._next = longest, _FIRST_PAUSE

    def pause(self, lasted: float) -> float:
        """After a connection that lasted this long, or 0 for an attempt that failed."""
        most = _FIRST_PAUSE if lasted >= STABLE_SECONDS else self._next
        self._next = min(2 * most, self._longest)
        return random.uniform(most / 2, most)


def random_client_id(name: str) -> str:
    """Whoever knows a client's ID can take its connection over, so it must be hard to guess.
    MQTT 3.1.1 promises only that a broker takes 23 letters and digits."""
    return name[:7] + secrets.token_hex(8)


def check_access(access: BrokerAccess) -> ssl.SSLContext | None:
    """Raises for settings that cannot work. Reads the certificates, if the URL has TLS."""
    if access.password is not None and access.username is None:
        raise InputError("a broker password is set, but no user name")
    if parse_url(access.url).tls:
        return _tls_context(access)
    if access.ca_file or access.cert_file or access.key_file:
        raise InputError(
            f"certificates are set, but {access.url} has no TLS: use mqtts:// or wss://"
        )
    return None


async def subscribe(client: aiomqtt.Client, topic: str) -> None:
    """Subscribe at QoS 1. aiomqtt itself does not raise when the broker refuses."""
    import aiomqtt

    codes = await client.subscribe(topic, qos=1)
    if any(getattr(code, "value", code) not in (0, 1, 2) for code in codes):
        raise aiomqtt.MqttError(f"the broker refused the subscription to {topic}")


def _tls_context(access: BrokerAccess) -> ssl.SSLContext:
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
