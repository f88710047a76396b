"""Keeps a connection to the broker, and carries the link's packets over it."""

import asyncio
import re
from contextlib import suppress

import aiomqtt

from agent.console import log
from agent.link.sessions import Sessions
from agent.mqtt import BrokerAccess, new_client, subscribe
from protocol.types import PEER, Role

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
        access: BrokerAccess,
        topic: str,
        pair: str,
        role: Role,
        lobby: bool,
    ) -> None:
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
