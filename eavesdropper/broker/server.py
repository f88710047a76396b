"""Listens for clients, and runs the logging broker until it is cancelled."""

import asyncio
import logging
import os
from collections.abc import Callable
from contextlib import suppress

from agent.console import log
from eavesdropper.broker.connection import CONNECT_SECONDS, Connection
from eavesdropper.broker.relay import LoggingBroker
from eavesdropper.broker.settings import Settings
from eavesdropper.log.writer import LogWriter
from protocol.errors import DyadkeyError

FLUSH_SECONDS = 2


async def serve(settings: Settings, writer: LogWriter, announce: Callable[[str], None]) -> None:
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)  # it would print what clients send
    broker = LoggingBroker(settings)
    await broker.start()
    connections: set[Connection] = set()

    async def attend(incoming: asyncio.StreamReader, outgoing: asyncio.StreamWriter) -> None:
        connection = Connection(incoming, outgoing, settings.max_packet, broker.is_congested)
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
