"""The connection to one broker, kept up for as long as it is wanted."""

import asyncio
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import aiomqtt

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.types import PEER, Role
from dyadkey.service.console import log
from dyadkey.service.network import (
    STABLE_SECONDS,
    Backoff,
    BrokerAccess,
    connect,
    subscribe,
    until_first_ends,
)

LOBBY = "dyadkey/lobby"
TICK = 0.25
_RENEW = 20.0  # seconds without the peer, after which a new connection is worth a try
_LONELY = 2.0
_LOGGED_CHANGES = 3
_MAX_BACKLOG = 1024
_MAX_IN_FLIGHT = 128
_ANNOUNCEMENT = re.compile(rb'\{"v":1,"pair":"([0-9a-f]{16})"\}')


@dataclass(frozen=True)
class RouteOwner:
    """What a route asks and tells whoever runs it."""

    may_connect: Callable[[], bool]
    may_stay: Callable[[], bool]
    wants_lobby: Callable[[], bool]
    on_open: Callable[[], None]
    on_closed: Callable[[], None]
    on_payload: Callable[[bytes], bool]  # says whether it was the peer's
    on_stranger: Callable[[str], None]


class Route:
    def __init__(
        self, access: BrokerAccess, topic: str, pair: str, role: Role, owner: RouteOwner
    ) -> None:
        self.url = access.url
        self.up = False
        """Stays true while a connection is renewed."""
        self.failure = ""
        """Why the last attempt or connection ended, if this route is not up."""
        self._access, self._topic, self._pair, self._role = access, topic, pair, role
        self._owner = owner
        self._backlog: asyncio.Queue[bytes] | None = None
        self._last_heard = 0.0
        self._logged_up: bool | None = None
        self._changes = 0  # that were logged since the connection was last stable

    def publish(self, payload: bytes) -> None:
        if self._backlog is not None:
            with suppress(asyncio.QueueFull):  # the link resends what is lost
                self._backlog.put_nowait(payload)

    async def run(self) -> None:
        clock, backoff = asyncio.get_running_loop().time, Backoff()
        while True:
            while not self._owner.may_connect():
                self.up = False
                await asyncio.sleep(TICK)
            opened = None
            try:
                async with connect(self._access, self._role) as client:
                    await subscribe(client, f"{self._topic}/{PEER[self._role]}")
                    opened = clock()
                    await self._serve(client)
            except* (aiomqtt.MqttError, OSError, InputError) as errors:
                lasted = None if opened is None else clock() - opened
                self.up, self.failure = False, self._explain(errors.exceptions[0], lasted)
                self._log()
            await asyncio.sleep(backoff.pause(0.0 if opened is None else clock() - opened))

    async def _serve(self, client: aiomqtt.Client) -> None:
        backlog = self._backlog = asyncio.Queue[bytes](_MAX_BACKLOG)
        self.up, self.failure = True, ""
        self._log()
        try:
            self._owner.on_open()
            await until_first_ends(
                self._listen(client),
                self._publish(client, backlog),
                self._visit_lobby(client),
                self._until_unwanted(),
            )
        finally:
            self._backlog = None
            self._owner.on_closed()

    async def _listen(self, client: aiomqtt.Client) -> None:
        clock = asyncio.get_running_loop().time
        async for message in client.messages:
            payload = bytes(message.payload)
            if message.topic.value != f"{LOBBY}/{PEER[self._role]}":
                if self._owner.on_payload(payload):
                    self._last_heard = clock()
            elif (found := _ANNOUNCEMENT.fullmatch(payload)) and found[1].decode() != self._pair:
                self._owner.on_stranger(found[1].decode())

    async def _publish(self, client: aiomqtt.Client, backlog: asyncio.Queue[bytes]) -> None:
        in_flight, topic = asyncio.Semaphore(_MAX_IN_FLIGHT), f"{self._topic}/{self._role}"
        async with asyncio.TaskGroup() as tasks:
            while True:
                payload = await backlog.get()
                await in_flight.acquire()
                publishing = client.publish(topic, payload, qos=1, timeout=60)
                tasks.create_task(publishing).add_done_callback(lambda _: in_flight.release())

    async def _visit_lobby(self, client: aiomqtt.Client) -> None:
        await asyncio.sleep(_LONELY)
        if self._owner.wants_lobby():
            await client.subscribe(f"{LOBBY}/{PEER[self._role]}")  # an ACL may refuse
        while True:
            if self._owner.wants_lobby():
                await client.publish(f"{LOBBY}/{self._role}", f'{{"v":1,"pair":"{self._pair}"}}')
            await asyncio.sleep(_LONELY)

    async def _until_unwanted(self) -> None:
        clock = asyncio.get_running_loop().time
        self._last_heard = opened = clock()
        while self._owner.may_stay() and clock() - self._last_heard < _RENEW:
            await asyncio.sleep(TICK)
            if clock() - opened > STABLE_SECONDS:
                self._log(stable=True)

    def _explain(self, error: BaseException, lasted: float | None) -> str:
        if lasted is None:
            failure = f"no connection to {self.url}: {error}"
            if self.url.startswith("mqtts") and "Operation timed out" in failure:
                failure += ". The broker may want a client certificate, or another one"
            return failure
        failure = f"no connection to {self.url}: it was lost"
        if self._access.client_id and lasted < STABLE_SECONDS:
            failure += " at once. Another client may have the same client_id"
        return failure

    def _log(self, stable: bool = False) -> None:
        """Logs a change of state. One that comes and goes is logged again only once it holds."""
        if self.up == self._logged_up:
            self._changes = 0 if stable else self._changes
        elif stable or not self.up or self._changes < _LOGGED_CHANGES:
            self._logged_up, self._changes = self.up, self._changes + 1
            if self.up:
                log.info(f"connected to {self.url}")
            else:
                log.warning(self.failure)
