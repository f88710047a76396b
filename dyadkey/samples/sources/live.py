"""Serial ports and MQTT topics. They lose what is not read in time, so a thread reads each."""

import re
import secrets
import select
import threading
import time
from collections import deque
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from dyadkey.protocol.errors import InputError
from dyadkey.samples.errors import require
from dyadkey.samples.sources.streams import CHUNK, ByteStream, StreamEvent

MAX_BUFFERED = 2**24  # bytes
DEFAULT_BAUD = 115_200
UNPLUGGED = "the serial port is unplugged"
_RETRY = 0.25  # seconds between attempts to open a port
_QUIET = 0.25  # seconds of silence, after which a port is not in the middle of a line
_PORTS = {"mqtt": 1883, "mqtts": 8883}


class _BufferedStream(ByteStream):
    """A stream that a thread fills. A full buffer drops newer data, which counts as a break."""

    live = True

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._queue: deque[bytearray | StreamEvent] = deque()
        self._size = 0
        self._unbroken = False  # whether data has come since the last break
        self._full = False

    def read(self) -> bytes | StreamEvent:
        with self._lock:
            item = self._queue.popleft() if self._queue else bytearray()
            if isinstance(item, StreamEvent):
                return item
            self._size -= len(item)
            return bytes(item)

    def _put(self, data: bytes, mid_line: bool = False, whole_lines: bool = True) -> None:
        with self._lock:
            was_full = self._full
            self._full = self._size + len(data) > MAX_BUFFERED // (2 if was_full else 1)
            if not self._full:
                if mid_line or (was_full and not whole_lines):
                    self._queue.append(StreamEvent.MID_LINE)
                last = self._queue[-1] if self._queue else None
                if isinstance(last, bytearray) and len(last) < CHUNK:
                    last += data
                else:
                    self._queue.append(bytearray(data))
                self._size += len(data)
                self._unbroken = True
                return
        self._break()

    def _break(self) -> None:
        with self._lock:
            if self._unbroken:
                self._queue.append(StreamEvent.BREAK)
            self._unbroken = False


class SerialPort(_BufferedStream):
    def __init__(self, path: Path, baud: int, stays: bool, always_mid_line: bool) -> None:
        """If the port `stays`, it is waited for when it is unplugged.

        With `always_mid_line`, a first line may be torn even if the port was quiet before it.
        """
        super().__init__()
        self._serial = require("serial", "serial")
        self._path, self._baud, self._stays = path, baud, stays
        self._always_mid_line = always_mid_line
        self._closing = threading.Event()
        port = self._open()
        self._thread = threading.Thread(target=self._run, args=[port], daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _open(self) -> Any:
        try:
            return self._serial.Serial(str(self._path), self._baud, timeout=0, exclusive=True)
        except Exception:  # pyserial lets termios.error through, beside its own
            raise OSError(0, "the serial port is in use, or does not take this baud rate") from None

    def _run(self, port: Any) -> None:
        while not self._closing.is_set():
            try:
                with port or self._open() as opened:
                    self.waiting = None
                    self._drain(opened)
            except OSError:
                self.waiting = UNPLUGGED
            port = None
            if not self._stays:
                with self._lock:
                    self._queue.append(StreamEvent.END)
                return
            self._break()
            self._closing.wait(_RETRY)

    def _drain(self, port: Any) -> None:
        opened, first = time.monotonic(), True
        poll = select.poll()
        poll.register(port, select.POLLIN)
        while not self._closing.is_set():
            if poll.poll(50) and (data := port.read(CHUNK)):
                mid_line = first and (self._always_mid_line or time.monotonic() < opened + _QUIET)
                self._put(data, mid_line, whole_lines=False)
                first = False


class TopicUrl(NamedTuple):
    host: str
    port: int
    tls: bool
    topic: str
    username: str | None
    password: str | None

    def __repr__(self) -> str:
        """Return the URL without the user's name and password."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"mqtt{'s' * self.tls}://{host}:{self.port}/{self.topic}"


def topic_url(location: str | Path) -> TopicUrl | None:
    """Return the parts of a topic's URL, or None if the location is not one."""
    if not (found := re.fullmatch(r"(?is)(mqtts?)://([^/]*)/?(.*)", str(location))):
        return None
    scheme, topic = found[1].lower(), found[3]
    try:
        parts = urlsplit(f"//{found[2]}")
        host, port = parts.hostname or "", _PORTS[scheme] if parts.port is None else parts.port
        host.encode("idna")
    except ValueError:
        host, port = "", 0
    is_filter = re.fullmatch(r"(?:(?:[^/+#]*|\+)/)*+(?:[^/+#]*|[+#])", topic)
    if not (host and port and is_filter and topic.isprintable() and 0 < len(topic) <= 1000):
        raise InputError("--samples: write a topic as mqtt://[USER:PASSWORD@]HOST[:PORT]/TOPIC")
    user, password = (part and unquote(part) for part in (parts.username, parts.password))
    return TopicUrl(host, port, scheme == "mqtts", topic, user, password)


def mqtt_address(location: str | Path) -> tuple[str, int] | None:
    """Return the host and port of a topic's broker, or None for any other source."""
    return (url.host, url.port) if (url := topic_url(location)) else None


class Topic(_BufferedStream):
    """An MQTT topic. Each message is a line, unless the samples are `binary`."""

    def __init__(self, url: TopicUrl, binary: bool) -> None:
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion

        super().__init__()
        self._topic, self._binary = url.topic, binary
        # A clean session at QoS 0 never gets a message again, so no sample comes twice.
        client = self._client = Client(CallbackAPIVersion.VERSION2, secrets.token_hex(11))
        client.disable_logger()
        if url.username:
            client.username_pw_set(url.username, url.password)
        if url.tls:
            client.tls_set()
        client.on_connect, client.on_subscribe = self._connected, self._subscribed
        client.on_connect_fail = client.on_disconnect = self._lost
        client.on_message = self._received
        client.reconnect_delay_set(1, 8)
        client.connect_async(url.host, url.port, keepalive=30)
        client.loop_start()

    def close(self) -> None:
        if self._client.is_connected():
            self._client.disconnect()
        self._client.loop_stop()

    def _connected(self, client: Any, _data: Any, _flags: Any, reason: Any, _more: Any) -> None:
        if reason.is_failure:
            self.waiting = "the sensor's broker refuses the connection"
        else:
            client.subscribe(self._topic, qos=0)

    def _subscribed(self, _client: Any, _data: Any, _id: int, reasons: Any, _more: Any) -> None:
        refused = any(reason.is_failure for reason in reasons)
        self.waiting = "the sensor's broker refuses the topic" if refused else None

    def _lost(self, *_: Any) -> None:
        self.waiting = self.waiting or "the sensor's broker is not connected"
        self._break()

    def _received(self, _client: Any, _data: Any, message: Any) -> None:
        payload: bytes = message.payload
        if message.retain:  # every new subscription would get it again
            return
        if not self._binary:
            payload = payload.strip(b" \t\r\n\0")  # C strings are often sent with their end
            if re.match(rb"[\[{]\s*\n", payload):  # JSON, printed over several lines
                payload = b" ".join(payload.splitlines())
            payload += b"\n"
        self._put(payload)
