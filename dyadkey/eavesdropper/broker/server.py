"""This is amqtt's broker, with the log between what it takes in and what it sends out.

It overrides private methods, so amqtt's version is pinned. Plugin hooks would not do: they miss
wills, and nothing waits for them.
"""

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

MAX_QUEUED_MESSAGES = 64  # Beyond this, the broker stops reading from its clients.
MAX_RETAINED_TOPICS = 1024
MAX_RETAINED_BYTES = 2**26


class _HandOverQueue(asyncio.Queue[ApplicationMessage]):
    """This stands in for a session's queue, whose content amqtt loses when the client leaves."""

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
        """Return the number of messages that wait to be logged or forwarded."""
        return self._arrivals.qsize() + int(self._broadcast_queue.qsize())

    def is_congested(self) -> bool:
        return self.backlog > MAX_QUEUED_MESSAGES

    async def relay(self, writer: LogWriter) -> None:
        """Log messages, sync the log, and only then forward them. Raise an error if logging fails.

        This is the only way from a publisher to a subscriber.
        """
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
        """Queue a message for the relay, unless its topic is one that no client may publish on."""
        topic = message.topic
        if topic and not topic.startswith("$") and not any(c in topic for c in "#+\0"):
            self._arrivals.put_nowait(message)

    def _can_retain(self, message: Publish) -> bool:
        retained = self.retained_messages.items()
        others = [len(other.data) for topic, other in retained if topic != message.topic]
        size = sum(others) + len(message.payload)
        return len(others) < MAX_RETAINED_TOPICS and size <= MAX_RETAINED_BYTES

    async def _initialize_client_session(
        self, connection: ClientStream, *_: object
    ) -> tuple[BrokerProtocolHandler, Session]:
        """Check a client's password, and then set up its session.

        In amqtt's own order, a client with a wrong password could take a live client's ID.
        """
        handler, session = await BrokerProtocolHandler.init_from_connect(
            connection, connection, self.plugins_manager
        )
        if not self._settings.admits(session.username, session.password):
            log.warning("refused the client at %s: wrong name or password", session.remote_address)
            await ConnackPacket.build(0, NOT_AUTHORIZED).to_stream(connection)
            raise AMQTTError("not authorised")
        await self._cleanup_session(session.client_id)
        # MQTT allows a silence of 1.5 times the keep-alive. The stream enforces that, not amqtt.
        connection.packet_timeout = 1.5 * session.keep_alive if session.keep_alive else None
        session.keep_alive = 0
        session.clean_session = True
        session.delivered_message_queue = _HandOverQueue(self._accept)
        return handler, session

    async def _authenticate(self, *_: object) -> bool:
        """Return True, since a client that gets this far has been admitted."""
        return True

    async def _handle_disconnect(
        self,
        session: Session,
        handler: BrokerProtocolHandler,
        disconnect_packet: asyncio.Future[Any],
    ) -> None:
        """Send a client's will through the log, if the client left without a DISCONNECT packet."""
        if session.will_flag and disconnect_packet.result() is None:
            topic, payload = session.will_topic, bytes(session.will_message)
            self._accept(Publish(topic, payload, session.will_qos, session.will_retain, will=True))
        session.will_flag = False  # Otherwise amqtt would send the will past the log.
        await super()._handle_disconnect(session, handler, disconnect_packet)

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        """Send retained messages only to a client that has the subscription itself.

        amqtt also calls this for a new client, with the subscriptions of all the others.
        """
        if any(owner is session for owner, _ in self.subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


FLUSH_SECONDS = 2


async def serve(
    settings: BrokerSettings, writer: LogWriter, announce: Callable[[str], None]
) -> None:
    """Run the broker until it is cancelled, or until the log cannot be written."""
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)  # It would print what clients send.
    broker = LoggingBroker(settings)
    await broker.start()
    connections: set[ClientStream] = set()

    async def serve_client(incoming: asyncio.StreamReader, outgoing: asyncio.StreamWriter) -> None:
        connection = ClientStream(incoming, outgoing, settings.max_packet, broker.is_congested)
        connections.add(connection)
        try:
            await broker.external_connected(connection, connection, "default")
        except asyncio.CancelledError:
            pass  # Python 3.11 would print a traceback for each client that is left at the end.
        except Exception as error:  # amqtt's parser raises whatever a bad packet leads to.
            log.warning("dropped a client: %s", type(error).__name__)
        finally:
            connections.remove(connection)
            await connection.close()

    try:
        server = await asyncio.start_server(
            serve_client,
            settings.host,
            settings.port,
            ssl=settings.tls,
            ssl_handshake_timeout=CONNECT_SECONDS if settings.tls else None,
        )
    except (OSError, UnicodeError) as error:
        address = _address(settings.host, settings.port)
        raise DyadkeyError(f"cannot listen on {address}: {_why_listening_failed(error)}") from None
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
    """Give the messages that have been acknowledged some time to go out."""
    with suppress(TimeoutError):
        async with asyncio.timeout(FLUSH_SECONDS):
            while broker.backlog and not relay.done():
                await asyncio.sleep(0)
    await asyncio.sleep(0.05)


def _address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _why_listening_failed(error: Exception) -> str:
    number = getattr(error, "errno", None) or 0
    return os.strerror(number) if number > 0 else "the host is unknown"
