"""Listens for clients, and runs the logging broker until it is cancelled."""

import asyncio
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from amqtt.broker import Broker
from amqtt.errors import AMQTTError
from amqtt.mqtt.connack import NOT_AUTHORIZED, ConnackPacket
from amqtt.mqtt.protocol.broker_handler import BrokerProtocolHandler
from amqtt.session import ApplicationMessage, Session

from dyadkey.eavesdropper.broker.connection import CONNECT_SECONDS, BrokerSettings, ClientStream
from dyadkey.eavesdropper.log import LogWriter, Publish
from dyadkey.protocol.errors import DyadkeyError
from dyadkey.service.console import log

# amqtt's broker, with the log between what it takes in and what it sends out.
#
# This overrides private methods, so amqtt's version is pinned. Its plugin hooks would not do: they
# miss wills, and nothing waits for them.

MAX_QUEUED_MESSAGES = 64  # messages; beyond it the broker stops reading
MAX_RETAINED = 1024  # topics
MAX_RETAINED_BYTES = 2**26


class _Intake(asyncio.Queue[ApplicationMessage]):
    """Stands in for a session's own queue, whose content amqtt loses when the client leaves."""

    def __init__(self, accept: Callable[[Publish], None]) -> None:
        super().__init__()
        self._accept = accept

    def put_nowait(self, item: ApplicationMessage) -> None:
        retain = item.publish_packet.retain_flag
        self._accept(Publish(item.topic, bytes(item.data or b""), item.qos, retain))


class LoggingBroker(Broker):  # type: ignore[misc]
    def __init__(self, settings: BrokerSettings) -> None:
        super().__init__({"listeners": {"default": {"type": "external"}}, "plugins": {}})
        self._settings = settings
        self._arrivals: asyncio.Queue[Publish] = asyncio.Queue()

    @property
    def backlog(self) -> int:
        return self._arrivals.qsize() + int(self._broadcast_queue.qsize())

    def is_congested(self) -> bool:
        return self.backlog > MAX_QUEUED_MESSAGES

    async def relay(self, writer: LogWriter) -> None:
        """The only way from a publisher to a subscriber. It ends if the log cannot be written."""
        while True:
            messages = [await self._arrivals.get()]
            messages += [self._arrivals.get_nowait() for _ in range(self._arrivals.qsize())]
            for message in messages:
                writer.publish(message)
            writer.sync()
            for message in messages:
                await self._broadcast_message(None, message.topic, message.payload)
                if message.retain and self._can_retain(message):
                    await self.retain_message(None, message.topic, message.payload, message.qos)

    def _accept(self, message: Publish) -> None:
        topic = message.topic
        if topic and not topic.startswith("$") and not any(c in topic for c in "#+\0"):
            self._arrivals.put_nowait(message)

    def _can_retain(self, message: Publish) -> bool:
        others = [len(m.data) for t, m in self.retained_messages.items() if t != message.topic]
        size = sum(others) + len(message.payload)
        return len(others) < MAX_RETAINED and size <= MAX_RETAINED_BYTES

    async def _initialize_client_session(
        self, connection: ClientStream, *_: object
    ) -> tuple[BrokerProtocolHandler, Session]:
        """Checks the password first. amqtt would let a wrong one take a live client's ID."""
        handler, session = await BrokerProtocolHandler.init_from_connect(
            connection, connection, self.plugins_manager
        )
        if not self._settings.admits(session.username, session.password):
            log.warning("refused the client at %s: wrong name or password", session.remote_address)
            await ConnackPacket.build(0, NOT_AUTHORIZED).to_stream(connection)
            raise AMQTTError("not authorised")
        await self._cleanup_session(session.client_id)
        connection.patience = 1.5 * session.keep_alive or None
        session.keep_alive = 0  # the connection enforces it
        session.clean_session = True
        session.delivered_message_queue = _Intake(self._accept)
        return handler, session

    async def _authenticate(self, *_: object) -> bool:
        """A client that gets this far has been admitted."""
        return True

    async def _handle_disconnect(
        self, session: Session, handler: BrokerProtocolHandler, farewell: asyncio.Future[Any]
    ) -> None:
        if session.will_flag and farewell.result() is None:
            topic, payload = session.will_topic, bytes(session.will_message)
            self._accept(Publish(topic, payload, session.will_qos, session.will_retain, will=True))
        session.will_flag = False  # or amqtt would send it past the log
        await super()._handle_disconnect(session, handler, farewell)

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        """amqtt also calls this for a new client with the subscriptions of all the others."""
        if any(owner is session for owner, _ in self.subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


FLUSH_SECONDS = 2


async def serve(
    settings: BrokerSettings, writer: LogWriter, announce: Callable[[str], None]
) -> None:
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)  # it would print what clients send
    broker = LoggingBroker(settings)
    await broker.start()
    connections: set[ClientStream] = set()

    async def attend(incoming: asyncio.StreamReader, outgoing: asyncio.StreamWriter) -> None:
        connection = ClientStream(incoming, outgoing, settings.max_packet, broker.is_congested)
        connections.add(connection)
        try:
            await broker.external_connected(connection, connection, "default")
        except asyncio.CancelledError:
            pass  # Python 3.11 would print a traceback for each client that is left at the end
        except Exception as error:  # amqtt's parser raises whatever a bad packet leads to
            log.warning("dropped a client: %s", type(error).__name__)
        finally:
            connections.remove(connection)
            await connection.close()

    try:
        server = await asyncio.start_server(
            attend,
            settings.host,
            settings.port,
            ssl=settings.tls,
            ssl_handshake_timeout=CONNECT_SECONDS if settings.tls else None,
        )
    except (OSError, UnicodeError) as error:
        address = _address(settings.host, settings.port)
        raise DyadkeyError(f"cannot listen on {address}: {_reason(error)}") from None
    relay = asyncio.create_task(broker.relay(writer))
    try:
        announce(f"listening on {_address(*server.sockets[0].getsockname()[:2])}")
        await asyncio.shield(relay)
    finally:
        server.close()
        await _flush(broker, relay)
        relay.cancel()
        for connection in connections:
            connection.abort()


async def _flush(broker: LoggingBroker, relay: asyncio.Task[None]) -> None:
    """Give what has been acknowledged the time to go out."""
    with suppress(TimeoutError):
        async with asyncio.timeout(FLUSH_SECONDS):
            while broker.backlog and not relay.done():
                await asyncio.sleep(0)
    await asyncio.sleep(0.05)


def _address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _reason(error: Exception) -> str:
    number = getattr(error, "errno", None) or 0
    return os.strerror(number) if number > 0 else "the host is unknown"
