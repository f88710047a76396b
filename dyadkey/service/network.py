"""These helpers connect to MQTT brokers and set up servers. They load aiomqtt only when needed."""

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
INCOMING_LIMIT = 1024  # aiomqtt drops the messages that do not fit in a queue this long.
IN_FLIGHT = 256
KEEPALIVE_SECONDS = 30
STABLE_SECONDS = 5.0  # A connection that lasts this long has worked.
_FIRST_PAUSE = 0.1
_CANCEL_INTERVAL = 0.25
_NO_DELAY = socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
_SEPARATOR = re.compile(r"[,;\s]+")

_library_log = logging.getLogger("dyadkey.mqtt")
_library_log.setLevel(logging.CRITICAL)  # Callers report failures in their own words.


@dataclass(frozen=True)
class BrokerAccess:
    """This is a broker's URL, with the credentials for connecting to it."""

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
    # This is checked first, because every later message repeats the URL.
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
    tls = parts.scheme in ("mqtts", "wss")
    path = (parts.path or "/mqtt") if websocket else None
    return Address(host, port or DEFAULT_PORTS[parts.scheme], tls, path)


def split_urls(given: str | Iterable[str]) -> tuple[str, ...]:
    """Return the distinct URLs in one text or several, in order.

    A text may separate them with commas, semicolons or spaces, or list them as in JSON.
    """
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
    """Return a client for one connection only, since a reused client can miss a refusal.

    An event loop must be running.
    """
    import aiomqtt

    class Client(aiomqtt.Client):
        def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
            """Watch the socket only if it is open. aiomqtt's version also watches a closed one."""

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
    """Yield a connected client. Unlike aiomqtt alone, this turns off Nagle's algorithm on a
    WebSocket, and always closes the socket."""
    client = new_client(access, name)
    paho = client._client
    try:
        async with client:
            # aiomqtt sets no options on a WebSocket, where each round trip would wait for an ACK.
            if wrapped := getattr(paho.socket(), "_socket", None):
                wrapped.setsockopt(*_NO_DELAY)
            yield client
    finally:
        paho.disconnect()  # aiomqtt leaves the socket open if the broker did not answer in time.


async def until_first_ends(*jobs: Coroutine[None, None, None]) -> None:
    """Run the jobs until one of them ends, and leave none running, however this call ends.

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
                await asyncio.wait(running, timeout=_CANCEL_INTERVAL)
            except asyncio.CancelledError as error:
                cancelled = error
        await asyncio.gather(*tasks, return_exceptions=True)
        if cancelled:
            raise cancelled
    for task in done:
        task.result()


class Backoff:
    """This chooses the pauses between connections.

    They are random, so that a broker's clients do not all return at once. They keep growing while
    connections are dropped soon after they are made.
    """

    def __init__(self, longest: float = 5.0) -> None:
        self._longest, self._next = longest, _FIRST_PAUSE

    def pause(self, lasted: float) -> float:
        """Return the seconds to wait after a connection. `lasted` is 0 if the attempt failed."""
        most = _FIRST_PAUSE if lasted >= STABLE_SECONDS else self._next
        self._next = min(2 * most, self._longest)
        return random.uniform(most / 2, most)


def random_client_id(name: str) -> str:
    """Return an ID that is hard to guess, since whoever knows it can take the connection over.

    It is short, since MQTT 3.1.1 promises only that a broker accepts 23 letters and digits.
    """
    return name[:7] + secrets.token_hex(8)


def check_access(access: BrokerAccess) -> ssl.SSLContext | None:
    """Return the TLS context for this broker, or None if its URL has no TLS.

    Raise InputError for settings that cannot work.
    """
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
    """Subscribe at QoS 1, and raise MqttError if the broker refuses, which aiomqtt does not do."""
    import aiomqtt

    codes = await client.subscribe(topic, qos=1)
    if any(getattr(code, "value", code) not in (0, 1, 2) for code in codes):
        raise aiomqtt.MqttError(f"the broker refused the subscription to {topic}")


def _tls_context(access: BrokerAccess) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=access.ca_file)
    except OSError as error:
        raise InputError(
            f"{access.ca_file}: not a readable CA file ({_tls_cause(error)})"
        ) from None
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
            f"{files}: not a PEM certificate with its unencrypted key ({_tls_cause(error)})"
        ) from None


def _tls_cause(error: OSError) -> str:
    reason: str | None = getattr(error, "reason", error.strerror)
    return (reason or "not PEM").replace("_", " ").lower()


LOOPBACK = "127.0.0.1"
_ADDRESS = re.compile(r"(?:(?:\[(?P<v6>[^\]]+)\]|(?P<host>[\w.-]*)):)?(?P<port>[0-9]{1,5})", re.A)


def parse_address(text: str, setting: str) -> tuple[str, int]:
    """Return the host and port on which a server should listen. The default host is loopback."""
    match = _ADDRESS.fullmatch(text)
    if not match or int(match["port"]) > 65535:
        raise InputError(f"{setting} must be HOST:PORT, [IPV6]:PORT or PORT, not {text!r}")
    return match["v6"] or match["host"] or LOOPBACK, int(match["port"])


def server_context(cert_file: Path, key_file: Path | None, ca_file: Path | None) -> ssl.SSLContext:
    """Return a server's TLS context. With `ca_file`, clients need a certificate from that CA."""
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
