"""Writes the log as a subscriber on any broker, and marks where it may have missed messages."""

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
    try:
        aiomqtt.Wildcard(topic)
        topic.encode()
    except ValueError:
        raise InputError(f"--topic must be an MQTT topic filter, not {topic!r}") from None


async def record(
    brokers: Sequence[BrokerAccess], topic: str, writer: LogWriter, announce: Callable[[str], None]
) -> None:
    """Listens on all the brokers, since a pair may move between them, until it is cancelled."""
    if writer.resumed:
        writer.mark("gap", "the recorder was not running")
    await until_first_ends(*(_follow(access, topic, writer, announce) for access in brokers))


async def _follow(
    access: BrokerAccess, topic: str, writer: LogWriter, announce: Callable[[str], None]
) -> None:
    clock, backoff = asyncio.get_running_loop().time, Backoff(LAST_RETRY_SECONDS)
    complaint, has_recorded = "", False
    while True:
        subscribed = None
        try:
            async with connect(access, "recorder") as client:
                await subscribe(client, topic)
                subscribed, has_recorded = clock(), True
                announce(f"recording {topic} at {access.url}")
                await _copy(client, writer)
        except aiomqtt.MqttError as error:
            if subscribed is not None:
                writer.mark("gap", "the recorder lost its connection")
                complaint = ""
            elif not has_recorded and _is_refusal(error):
                raise DyadkeyError(f"{access.url}: {error}") from None
            if str(error) != complaint:
                complaint = str(error)
                log.warning("%s: %s; trying again", access.url, complaint)
        await asyncio.sleep(backoff.pause(0.0 if subscribed is None else clock() - subscribed))


def _is_refusal(error: aiomqtt.MqttError) -> bool:
    """Whether the settings are wrong, so that waiting would not help."""
    signs = ("refused the subscription", "CERTIFICATE_VERIFY_FAILED")
    return isinstance(error, MqttConnectError) or any(sign in str(error) for sign in signs)


async def _copy(client: aiomqtt.Client, writer: LogWriter) -> None:
    clock = asyncio.get_running_loop().time
    synced, overflowing = clock(), False
    async for message in client.messages:
        # The client drops what does not fit its queue. It was full if this message left it so.
        waiting = len(client.messages)
        if waiting >= INCOMING_LIMIT - 1 and not overflowing:
            writer.mark("gap", "the recorder fell behind")
            overflowing = True
        overflowing = overflowing and waiting > 0
        if len(message.payload) > MAX_LOGGED_PAYLOAD:
            writer.mark("gap", f"a message of {len(message.payload)} bytes was too large to log")
        else:
            retain = bool(message.retain)
            writer.publish(Publish(message.topic.value, message.payload, message.qos, retain))
        if clock() - synced > SYNC_SECONDS:
            writer.sync()
            synced = clock()


# What the broker and the recorder share as processes.


def run_until_signal(job: Coroutine[None, None, None]) -> None:
    """SIGTERM and Ctrl-C cancel the job, which is a normal end."""

    async def main() -> None:
        task = asyncio.create_task(job)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    uvloop.run(main())


def announce(line: str) -> None:
    """A line for whoever started the process, who may have stopped reading."""
    with suppress(BrokenPipeError):
        print(line, flush=True)
