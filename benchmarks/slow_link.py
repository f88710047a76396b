"""The traffic of one run over a slow link, beside that over a fast one."""

import asyncio
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from benchmarks.figures import Bench
from benchmarks.services import prepare, run_services
from dyadkey.trials import simulation as sources

_CHUNK = 4096


def run(bench: Bench, samples: int = 20_000_000, rate: int = 64_000) -> None:
    files = prepare(bench.new_folder(), sources.bits(0.02), samples)
    with _throttled(bench.broker.port, float("inf")) as fast:
        run_services(files, fast.url, "fast")
    with _throttled(bench.broker.port, rate) as slow:
        seconds = run_services(files, slow.url, "slow").seconds
    bench.show(f"sent at {rate // 1000} kB/s", slow.sent / 1e6, "MB")
    bench.show("baseline: without a limit", fast.sent / 1e6, "MB")
    bench.show("more traffic", 100 * (slow.sent / fast.sent - 1), "%", most=10)
    bench.show("share of the run that the bytes need", 100 * slow.sent / rate / seconds, "%")


@dataclass
class _Proxy:
    url: str = ""
    sent: int = 0  # bytes, by both sides


@contextmanager
def _throttled(port: int, rate: float) -> Iterator[_Proxy]:
    """Each connection carries `rate` bytes a second each way, and queues the rest."""
    proxy = _Proxy()

    async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, up: bool) -> None:
        free = 0.0
        with suppress(OSError):
            while data := await reader.read(_CHUNK):
                proxy.sent += up * len(data)
                free = max(free, loop.time()) + len(data) / rate
                await asyncio.sleep(free - loop.time())
                writer.write(data)
        writer.close()

    async def connect(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        from_broker, to_broker = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(carry(reader, to_broker, True), carry(from_broker, writer, False))

    loop = asyncio.new_event_loop()
    server = loop.run_until_complete(asyncio.start_server(connect, "127.0.0.1", 0))
    proxy.url = f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield proxy
    finally:
        loop.call_soon_threadsafe(server.close)
        loop.call_soon_threadsafe(loop.call_later, 0.5, loop.stop)
        thread.join()
        loop.close()
