"""The recorder subscribes to any broker and writes the log. It logs a gap wherever it may have
missed messages."""

import asyncio
import signal
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress

import aiomqtt
import uvloop
from aiomqtt.exceptions import MqttConnectError

from dyadkey.eavesdropper.log import MAX_LOGGED_PAYLOAD, LogWriter, Publish
from dyadkey.protocol.errors import DyadkeyError, InputError
from dyadkey.service.console import log
from dyadkey.service.network import (
    INCOMING_LIMIT,
    Backoff,
    BrokerAccess,
    connect,
    subscribe,
    until_first_ends,
)

LAST_RETRY_SECONDS = 2.0
SYNC_SECONDS = 1.0


def check_filter(topic: str) -> None:
    """Raise InputError unless `topic` is a valid MQTT topic filter."""
    try:
        aiomqtt.Wildcard(topic)
        topic.encode()
    except ValueError:
        raise InputError(f"--topic must be an MQTT topic filter, not {topic!r}") from None


async def record(
    brokers: Sequence[BrokerAccess], topic: str, writer: LogWriter, announce: Callable[[str], None]
) -> None:
    """Record until cancelled. All brokers are recorded at once, as a pair may move between them."""
    if writer.resumed:
        writer.mark("gap", "the recorder was not running")
    await until_first_ends(*(_follow(access, topic, writer, announce) for access in brokers))


async def _follow(
    access: BrokerAccess, topic: str, writer: LogWriter, announce: Callable[[str], None]
) -> None:
    """Record from one broker, and reconnect whenever the connection is lost.

    A refusal is an error only until the first subscription has succeeded.
    """
    clock, backoff = asyncio.get_running_loop().time, Backoff(LAST_RETRY_SECONDS)
    last_warning, has_recorded = "", False
    while True:
        subscribed_at = None
        try:
            async with connect(access, "recorder") as client:
                await subscribe(client, topic)
                subscribed_at, has_recorded = clock(), True
                announce(f"recording {topic} at {access.url}")
                await _copy_to_log(client, writer)
        except aiomqtt.MqttError as error:
            if subscribed_at is not None:
                writer.mark("gap", "the recorder lost its connection")
                last_warning = ""
            elif not has_recorded and _is_refusal(error):
                raise DyadkeyError(f"{access.url}: {error}") from None
            if str(error) != last_warning:
                last_warning = str(error)
                log.warning("%s: %s; trying again", access.url, last_warning)
        lasted = 0.0 if subscribed_at is None else clock() - subscribed_at
        await asyncio.sleep(backoff.pause(lasted))


def _is_refusal(error: aiomqtt.MqttError) -> bool:
    """Return True if the broker refused the connection or the subscription, or is not trusted."""
    signs = ("refused the subscription", "CERTIFICATE_VERIFY_FAILED")
    return isinstance(error, MqttConnectError) or any(sign in str(error) for sign in signs)


async def _copy_to_log(client: aiomqtt.Client, writer: LogWriter) -> None:
    """Write each message to the log, and log a gap where one may have been lost."""
    clock = asyncio.get_running_loop().time
    synced_at, overflowing = clock(), False
    async for message in client.messages:
        # The client drops what does not fit its queue. One short of full means that it was full.
        waiting = len(client.messages)
        if waiting >= INCOMING_LIMIT - 1 and not overflowing:
            writer.mark("gap", "the recorder fell behind")
            overflowing = True
        if waiting == 0:
            overflowing = False
        if len(message.payload) > MAX_LOGGED_PAYLOAD:
            writer.mark("gap", f"a message of {len(message.payload)} bytes was too large to log")
        else:
            retain = bool(message.retain)
            writer.publish(Publish(message.topic.value, message.payload, message.qos, retain))
        if clock() - synced_at > SYNC_SECONDS:
            writer.sync()
            synced_at = clock()


# The broker's process uses these two functions as well.


def run_until_signal(job: Coroutine[None, None, None]) -> None:
    """Run the job until it ends, or until SIGTERM or Ctrl-C cancels it, which is a normal end."""

    async def main() -> None:
        task = asyncio.create_task(job)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    uvloop.run(main())


def announce(line: str) -> None:
    """Print a line for whoever started the process. It is no error if they have stopped reading."""
    with suppress(BrokenPipeError):
        print(line, flush=True)
