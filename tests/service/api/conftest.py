from dataclasses import dataclass
from pathlib import Path

import pytest
import requests

from dyadkey import read_status
from dyadkey.service.home.plan_file import load_plan
from tests.support.plans import noisy_bits, write_bits
from tests.support.processes import ROLES, Broker, Pair, free_port, wait_until

PLAN = 'scheme = "common"\nassumption = "iid"\nalphabet = 2\n'


@dataclass
class Side:
    role: str
    home: Path
    port: int
    metrics: str
    service: object = None

    @property
    def certificate(self):
        return str(self.home / "api/client.pem"), str(self.home / "api/client.key")

    @property
    def ca(self):
        return str(self.home / "api/ca.pem")

    def ask(self, route, body=None, session=requests, peer=None, method=None, **options):
        peer = peer or ROLES[self.role == "alice"]
        url = f"https://127.0.0.1:{self.port}/api/v1/keys/{peer}/{route}"
        method = method or ("GET" if body is None and "data" not in options else "POST")
        options = {"cert": self.certificate, "verify": self.ca, "timeout": 60, **options}
        return session.request(method, url, json=body, **options)


class Running:
    """A pair whose services follow growing files and serve the API."""

    def __init__(self, pair, ports):
        self.pair, self._seed, self._samples = pair, 0, 0
        self.files = write_bits(pair.folder, "live", noisy_bits(0, 0, 0))
        self.alice, self.bob = self.sides = [
            Side(role, pair.homes[role], port, f"127.0.0.1:{free_port()}")
            for role, port in zip(ROLES, ports, strict=True)
        ]
        for side, path in zip(self.sides, self.files, strict=True):
            side.service = pair.start(side.role, path, "--follow", "--metrics", side.metrics)
        wait_until(lambda: all("metrics on" in side.service.output for side in self.sides))

    def feed(self, blocks):
        self._seed, self._samples = self._seed + 1, self._samples + 1024 * blocks
        write_bits(self.pair.folder, "live", noisy_bits(1024 * blocks, 0, self._seed), "ab")

    def settle(self):
        """Until too few samples are left for another batch."""
        least = load_plan(self.alice.home / "plan.toml").min_batch

        def done(status):
            left = self._samples - status.samples_used
            return left < least and status.state == "waiting for samples"

        wait_until(lambda: all(done(read_status(side.home)) for side in self.sides))


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder, ports = tmp_path_factory.mktemp("api"), [free_port(), free_port()]
    apis = ["--alice-api", f"127.0.0.1:{ports[0]}", "--bob-api", f"127.0.0.1:{ports[1]}"]
    with (
        Broker(folder, log=folder / "eve.jsonl") as broker,
        Pair(folder, PLAN, broker.url, *apis) as pair,
    ):
        both = Running(pair, ports)
        both.feed(200)
        wait_until(lambda: all(s.ask("status").json()["stored_key_count"] for s in both.sides))
        yield both
        assert [side.service.stop() for side in both.sides] == [0, 0]
