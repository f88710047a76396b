"""The link over real Mosquitto brokers."""

import asyncio
import getpass

import pytest

from dyadkey.service.home.certificates import Authority
from tests.support.links import both_ends, exchange
from tests.support.processes import Broker, free_port


def run(scenario):
    asyncio.run(asyncio.wait_for(scenario(), 120))


@pytest.mark.usefixtures("mosquitto")
@pytest.mark.parametrize("option", ["message_size_limit", "max_packet_size"])
@pytest.mark.parametrize("limit", [4096, 16_384])
def test_a_size_limit_is_found_within_the_session(tmp_path, option, limit):
    async def scenario():
        async with both_ends(broker=broker.url) as ends:
            await exchange(ends, 1_500_000)
            assert all(0.9 * limit < end.sessions.link.path.proven < limit for end in ends)

    with Broker(tmp_path / "strict", config=f"{option} {limit}") as broker:
        run(scenario)
    assert broker.process.output.count("New client connected") <= 4


@pytest.mark.usefixtures("mosquitto")
@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_websockets_and_client_ids(tmp_path, scheme):
    config, settings, files = "protocol websockets", {}, tmp_path / "tls"
    if scheme == "wss":
        Authority("test").write_certificates(files, "alice", "client", [])
        config += f"\ncertfile {files}/server.pem\nkeyfile {files}/server.key"
        config += f"\nuser {getpass.getuser()}"  # or, as root, it could not read them
        settings["ca_file"] = files / "ca.pem"
    config += f"\nlistener {free_port()} 127.0.0.1"  # Mosquitto 2.0.11 needs a plain one too

    async def scenario():
        async with both_ends({"client_id": "thing/7"}, broker=broker.url, **settings) as ends:
            await exchange(ends, 600_000)

    with Broker(tmp_path / "web", config=config, scheme=scheme) as broker:
        run(scenario)
    assert " as thing/7 " in broker.process.output


def test_the_session_outlives_its_broker(tmp_path, mosquitto):
    async def scenario():
        async with both_ends(broker=[mosquitto.url, spare.url]) as ends:
            await exchange(ends, times=40)
            mosquitto.process.kill()
            await exchange(ends, 100_000)

    with Broker(tmp_path / "spare") as spare:
        run(scenario)
