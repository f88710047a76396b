"""What the broker and the recorder share as processes."""

import asyncio
import signal
from collections.abc import Coroutine
from contextlib import suppress

import uvloop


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
