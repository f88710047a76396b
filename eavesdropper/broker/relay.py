"""amqtt's broker, with the log between what it takes in and what it sends out.

This overrides private methods, so amqtt's version is pinned. Its plugin hooks would not do: they
miss wills, and nothing waits for them.
"""

import asyncio
from collections.abc import Callable
from typing import Any

from amqtt.broker import Broker
from amqtt.errors import AMQTTError
from amqtt.mqtt.connack import NOT_AUTHORIZED, ConnackPacket
from amqtt.mqtt.protocol.broker_handler import BrokerProtocolHandler
from amqtt.session import ApplicationMessage, Session

from agent.console import log
from eavesdropper.broker.connection import Connection
from eavesdropper.broker.settings import Settings
from eavesdropper.log.entry import Publish
from eavesdropper.log.writer import LogWriter

MAX_BACKLOG = 64  # messages; beyond it the broker stops reading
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
    def __init__(self, settings: Settings) -> None:
        super().__init__({"listeners": {"default": {"type": "external"}}, "plugins": {}})
        self._settings = settings
        self._arrivals: asyncio.Queue[Publish] = asyncio.Queue()

    @property
    def backlog(self) -> int:
        return self._arrivals.qsize() + int(self._broadcast_queue.qsize())

    def is_congested(self) -> bool:
        return self.backlog > MAX_BACKLOG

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
        self, connection: Connection, *_: object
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
