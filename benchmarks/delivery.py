"""Single keys over the ETSI API, on kept-alive connections. Each is durable before its answer."""

import asyncio
import os
import ssl
import time
from pathlib import Path

import aiohttp

from benchmarks.figures import Bench
from dyadkey.service.pool.keys import open_keys
from tests.support.processes import Pair, free_port, wait_until

_PLAN = 'scheme = "common"\nassumption = "iid"\nalphabet = 2\n'
_REQUESTS = 2000
_TURNS = 3


def run(bench: Bench) -> None:
    rates = {stored: _measure(bench, stored) for stored in (50_000, 1_000_000)}
    for stored, by_clients in rates.items():
        for clients, rate in by_clients.items():
            name = f"{stored:,} keys in the pool, connections: {clients}"
            bench.show(name, rate, "requests/s", least=500 if clients > 1 else None)
    small, large = (by_clients[16] for by_clients in rates.values())
    bench.show("the large pool against the small one", large / small, least=0.9)


def _measure(bench: Bench, stored: int) -> dict[int, float]:
    folder, port = bench.new_folder(), free_port()
    with Pair(folder, _PLAN, bench.broker.url, "--alice-api", port) as pair:
        with open_keys(pair.homes["alice"]) as keys, keys.database.transaction():
            keys.append(os.urandom(32 * stored))
        (folder / "none.bin").touch()
        service = pair.start("alice", folder / "none.bin")
        wait_until(lambda: "api on" in service.output)
        api = pair.homes["alice"] / "api"
        return {
            clients: sorted(asyncio.run(_load(api, port, clients)) for _ in range(_TURNS))[1]
            for clients in (1, 4, 16)
        }


async def _load(api: Path, port: int, clients: int) -> float:
    tls = ssl.create_default_context(cafile=api / "ca.pem")
    tls.load_cert_chain(api / "client.pem", api / "client.key")
    url, keys = f"https://127.0.0.1:{port}/api/v1/keys/bob/enc_keys", set()

    async def client(session: aiohttp.ClientSession) -> None:
        for _ in range(_REQUESTS // clients):
            async with session.get(url, ssl=tls, raise_for_status=True) as answer:
                keys.add((await answer.json())["keys"][0]["key"])

    async with aiohttp.ClientSession() as session:
        start = time.monotonic()
        await asyncio.gather(*(client(session) for _ in range(clients)))
        assert len(keys) == _REQUESTS
        return _REQUESTS / (time.monotonic() - start)
