import asyncio
import socket
import subprocess
import sys

import pytest

from dyadkey.protocol.errors import InputError
from dyadkey.service.network import BrokerAccess, new_client, parse_url, random_client_id


@pytest.mark.parametrize(
    ("url", "address"),
    [
        ("mqtt://broker.example", ("broker.example", 1883, False, None)),
        ("mqtts://broker.example/", ("broker.example", 8883, True, None)),
        ("mqtt://[::1]:7", ("::1", 7, False, None)),
        ("ws://broker.example", ("broker.example", 80, False, "/mqtt")),
        ("wss://broker.example/", ("broker.example", 443, True, "/")),
        ("WSS://broker.example:8084/a/b", ("broker.example", 8084, True, "/a/b")),
    ],
)
def test_urls(url, address):
    assert parse_url(url) == address


@pytest.mark.parametrize(
    "url",
    [
        "",
        "host:1883",
        "http://h",
        "mqtt://",
        "mqtt://h:0",
        "mqtt://h:70000",
        "mqtt://h/t",
        "mqtt://[::1",
        "mqtt://a..b",
        "mqtt://a b",
        "ws://h/mqtt?token=1",
        "ws://h/\r\nHost:x",
    ],
)
def test_other_urls_are_refused(url):
    with pytest.raises(InputError, match="must be mqtt://HOST"):
        parse_url(url)


@pytest.mark.parametrize("name", ["alice", "bob", "recorder", "a" * 40])
def test_every_broker_must_take_a_default_client_id(name):
    first, second = random_client_id(name), random_client_id(name)
    assert len(first.encode()) <= 23 and first.isalnum() and first != second


def test_passwords_are_never_shown():
    with pytest.raises(InputError, match="DYADKEY_PASSWORD") as refusal:
        parse_url("mqtt://me:hunter2@host")
    assert "hunter2" not in str(refusal.value) + repr(BrokerAccess("mqtt://h", password="hunter2"))


@pytest.mark.parametrize(
    ("url", "field", "message"),
    [
        ("mqtts://127.0.0.1", "ca_file", "not a readable CA file"),
        ("mqtts://127.0.0.1", "cert_file", "not a PEM certificate"),
        ("mqtts://127.0.0.1", "key_file", "no certificate"),
        ("mqtt://127.0.0.1", "ca_file", "has no TLS"),
    ],
)
def test_unusable_certificates_are_named(tmp_path, url, field, message):
    (tmp_path / "file").write_text("not PEM")

    async def make():
        new_client(BrokerAccess(url, **{field: tmp_path / "file"}), "test")

    with pytest.raises(InputError, match=message):
        asyncio.run(make())


def test_parsing_a_url_does_not_load_the_client():
    code = "import sys, dyadkey.service.network; print('aiomqtt' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_a_socket_that_closes_before_it_is_watched_raises_nothing():
    async def errors():
        found = []
        asyncio.get_running_loop().set_exception_handler(lambda _, context: found.append(context))
        client = new_client(BrokerAccess("mqtt://127.0.0.1"), "test")
        with socket.socket() as sock:
            client._on_socket_register_write(None, None, sock)
        await asyncio.sleep(0)
        return found

    assert asyncio.run(errors()) == []
