"""The pool, as the HTTP handlers reach it: on a thread of its own, many requests to a write."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from dyadkey.protocol.errors import DyadkeyError
from dyadkey.service.pool.database import Database
from dyadkey.service.pool.keys import KeyStore

Answer = TypeVar("Answer")
Job = Callable[[KeyStore], Any]


class PoolThread:
    def __init__(self, home: Path) -> None:
        self.home = home
        self._keys = KeyStore(Database(home))
        self.identity = self._keys.identity
        self._thread = ThreadPoolExecutor(1, "pool")
        self._queue: list[tuple[Job, asyncio.Future[Any]]] = []
        self._serving: asyncio.Task[None] | None = None

    async def ask(self, job: Callable[[KeyStore], Answer]) -> Answer:
        """Returns once what the job changed is durable."""
        answer: asyncio.Future[Answer] = asyncio.get_running_loop().create_future()
        self._queue.append((job, answer))
        if self._serving is None or self._serving.done():
            self._serving = asyncio.create_task(self._serve())
        return await answer

    def close(self) -> None:
        self._thread.shutdown()
        self._keys.database.close()

    async def _serve(self) -> None:
        while waiting := self._queue:
            self._queue = []
            jobs = [job for job, _ in waiting]
            try:
                results = await asyncio.wrap_future(self._thread.submit(self._run_together, jobs))
            except Exception as error:  # the transaction failed, and so did all that were in it
                results = [error] * len(jobs)
            for (_, answer), result in zip(waiting, results, strict=True):
                if not answer.cancelled():
                    failed = isinstance(result, Exception)
                    (answer.set_exception if failed else answer.set_result)(result)

    def _run_together(self, jobs: list[Job]) -> list[Any]:
        results = []
        with self._keys.database.transaction():
            for job in jobs:
                try:
                    results.append(job(self._keys))
                except DyadkeyError as refusal:  # its own savepoint is undone
                    results.append(refusal)
        return results
