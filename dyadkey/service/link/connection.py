"""Keeps a connection to the broker, and carries the link's packets over it."""

import asyncio
import re
from contextlib import suppress

import aiomqtt

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.types import PEER, Role
from dyadkey.protocol.wire.link import HEARTBEAT
from dyadkey.service.console import log
from dyadkey.service.home.settings import Settings
from dyadkey.service.link.sessions import Sessions
from dyadkey.service.network import new_client, subscribe

LOBBY = "dyadkey/lobby"
_FIRST_PAUSE, _LAST_PAUSE = 0.1, 5.0
_SILENCE = 20.0  # a broker can stop delivering without closing the connection
_LONELY = 2.0
_MAX_BACKLOG = 1024
_ANNOUNCEMENT = re.compile(rb'\{"v":1,"pair":"([0-9a-f]{16})"\}')


class Connection:
    def __init__(
        self,
        sessions: Sessions,
        settings: Settings,
        pair: str,
        role: Role,
    ) -> None:
        access, topic, lobby = settings.brokers()[0], settings.topic, settings.lobby
        self.failure = f"connecting to {access.url}"
        """Why there is no connection. Empty while there is one."""
        self.stranger: tuple[str, float] | None = None
        """Another pairing whose peer is waiting too, and when it last said so. Only a hint: the
        lobby is not authenticated."""
        self._sessions, self._access, self._topic = sessions, access, topic
        self._pair, self._role, self._lobby = pair, role, lobby
        self._backlog: asyncio.Queue[bytes] = asyncio.Queue(_MAX_BACKLOG)
        sessions.transmit = self._transmit

    async def run(self) -> None:
        pause = _FIRST_PAUSE
        while True:
            try:
                async with new_client(self._access, self._role) as client:
                    await self._serve(client)
            except* (aiomqtt.MqttError, OSError) as errors:
                failure = f"no connection to {self._access.url}: {errors.exceptions[0]}"
                if self._access.url.startswith("mqtts") and "Operation timed out" in failure:
                    failure += ". The broker may want a client certificate, or another one"
                if failure != self.failure:
                    log.warning(failure)
                pause = min(2 * pause, _LAST_PAUSE) if self.failure else _FIRST_PAUSE
                self.failure = failure
            await asyncio.sleep(pause)

    def _transmit(self, payload: bytes) -> None:
        if not self.failure:
            with suppress(asyncio.QueueFull):  # the link resends what is lost
                self._backlog.put_nowait(payload)

    async def _serve(self, client: aiomqtt.Client) -> None:
        await subscribe(client, f"{self._topic}/{PEER[self._role]}")
        if self.failure:
            log.info(f"connected to {self._access.url}")
        self.failure = ""
        self._sessions.nudge()
        async with asyncio.TaskGroup() as tasks:
            workers = [
                tasks.create_task(self._listen(client)),
                tasks.create_task(self._publish(client, tasks)),
            ]
            await self._watch_silence(client)
            for worker in workers:
                worker.cancel()

    async def _listen(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            payload = bytes(message.payload)
            if message.topic.value != f"{LOBBY}/{PEER[self._role]}":
                self._sessions.receive(payload)
            elif (found := _ANNOUNCEMENT.fullmatch(payload)) and found[1].decode() != self._pair:
                self.stranger = found[1].decode(), self._sessions.loop.time()

    async def _publish(self, client: aiomqtt.Client, tasks: asyncio.TaskGroup) -> None:
        in_flight = asyncio.Semaphore(128)
        while True:
            payload = await self._backlog.get()
            await in_flight.acquire()
            publishing = client.publish(f"{self._topic}/{self._role}", payload, qos=1, timeout=60)
            tasks.create_task(publishing).add_done_callback(lambda _: in_flight.release())

    async def _watch_silence(self, client: aiomqtt.Client) -> None:
        """Returns when the peer has been silent so long that a new connection is worth a try."""
        link, clock = self._sessions.link, self._sessions.loop.time
        connected, in_lobby = clock(), False
        while clock() - max(connected, link.last_heard or connected) < _SILENCE:
            await asyncio.sleep(_LONELY)
            if self._lobby and link.last_heard is None:
                if not in_lobby:
                    await client.subscribe(f"{LOBBY}/{PEER[self._role]}")  # an ACL may refuse
                    in_lobby = True
                await client.publish(f"{LOBBY}/{self._role}", f'{{"v":1,"pair":"{self._pair}"}}')


# Why the peer cannot be reached, if it cannot.

_HINT_LASTS = 5.0
_PATIENCE = 15.0  # with --once, for a peer of another pairing


class Presence:
    def __init__(
        self, connection: Connection, sessions: Sessions, pair: str, role: Role, once: bool
    ) -> None:
        self._connection, self._sessions, self._pair, self._once = connection, sessions, pair, once
        self._peer = PEER[role].title()
        self._stranger_since: float | None = None

    def trouble(self) -> tuple[str, str] | None:
        """A state and its reason."""
        if self._connection.failure:
            return "connecting", self._connection.failure
        link, now = self._sessions.link, self._sessions.loop.time()
        if link.last_heard is not None:
            if now - link.last_heard < 2.5 * HEARTBEAT:
                return None
            return "waiting for peer", f"{self._peer} has stopped answering"
        stranger = self._connection.stranger
        if stranger and now - stranger[1] < _HINT_LASTS:
            return "waiting for peer", self._other_pairing(stranger[0], now)
        self._stranger_since = None
        if link.rejected["forged"]:
            return "waiting for peer", (
                f"messages on this topic fail authentication: if they are {self._peer}'s, the "
                "homes are from different pairings"
            )
        return "waiting for peer", f"waiting for {self._peer}"

    def _other_pairing(self, stranger: str, now: float) -> str:
        reason = (
            f"the homes may be from different pairings: this is pair {self._pair}, and the "
            f"{self._peer} waiting on this broker is of pair {stranger}. Use the two homes that "
            "one `dyadkey pair` made"
        )
        self._stranger_since = self._stranger_since or now
        if self._once and now - self._stranger_since > _PATIENCE:
            raise InputError(f"no key was agreed: {reason}")
        return reason
