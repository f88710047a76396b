import asyncio
import random
import resource
import socket
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import aiomqtt
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from dyadkey.eavesdropper.broker.connection import read_passwords
from dyadkey.eavesdropper.log import parse
from dyadkey.protocol.errors import InputError
from dyadkey.service.network import BrokerAccess, new_client, parse_address, subscribe
from tests.support.processes import wait_until


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log.jsonl"


def entries(path):
    return [parse(line) for line in path.read_bytes().splitlines()]


def logged(path):
    return [(e.topic, e.payload) for e in entries(path) if e.kind == "publish"]


def run(job):
    return asyncio.run(asyncio.wait_for(job, 60))


def client(url, **access):
    return new_client(BrokerAccess(url, **access), "test")


async def receive(listener, count):
    messages = [await anext(listener.messages) for _ in range(count)]
    return [(message.topic.value, message.payload) for message in messages]


async def echo(url, payload=b"ping", **access):
    async with client(url, **access) as both:
        await subscribe(both, "echo")
        await both.publish("echo", payload, qos=1)
        return await receive(both, 1)


def field(data):
    return len(data).to_bytes(2) + data


def packet(kind, body):
    return bytes([kind, len(body)]) + body


def raw_connection(broker, flags=0x02, rest=b"", keepalive=0, version=4):
    host, port = broker.address.split(":")
    connection = socket.create_connection((host, int(port)), timeout=20)
    opening = field(b"MQTT") + bytes([version, flags, 0, keepalive])
    connection.sendall(packet(0x10, opening + field(b"raw") + rest))
    return connection, connection.recv(4)[3]


def is_closed(connection):
    with connection, suppress(ConnectionResetError):
        return connection.recv(1) == b""
    return True


def test_under_load_the_messages_delivered_are_the_messages_logged(launch, log):
    broker = launch("broker", "--listen", 0, "--log", log)
    draw = random.Random(1)
    sent = {
        f"load/{n}": [draw.randbytes(draw.choice([0, 9, 300, 20_000])) for _ in range(400)]
        for n in range(6)
    }

    async def flood(topic, qos):
        async with client(broker.url) as sender:
            await asyncio.gather(*(sender.publish(topic, p, qos=qos) for p in sent[topic]))

    async def load():
        async with client(broker.url) as first, client(broker.url) as second:
            await subscribe(first, "#")
            await subscribe(second, "load/+")
            floods = [flood(topic, n % 3) for n, topic in enumerate(sent)]
            return await asyncio.gather(receive(first, 2400), receive(second, 2400), *floods)

    first, second, *_ = run(load())
    assert broker.stop() == 0
    assert first == second == logged(log)
    assert {topic: [p for t, p in first if t == topic] for topic in sent} == sent
    assert broker.address.startswith("127.0.0.1:")
    assert broker.output == f"head {entries(log)[-1].hash}\n"


def test_what_cannot_be_logged_is_not_forwarded(launch, log):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    broker = launch("broker", "--listen", 0, "--log", log, preexec_fn=small_disk)
    delivered = []

    async def fill():
        async with client(broker.url) as both:
            await subscribe(both, "#")
            for number in range(20):
                await both.publish("fill", b"%d" % number + b"." * 3000)
                delivered.extend(await receive(both, 1))

    with pytest.raises(aiomqtt.MqttError):
        run(fill())
    assert broker.wait() == 1
    assert "cannot write the log" in broker.errors
    assert delivered == logged(log)
    assert len(delivered) == 6


def test_wills_retained_and_last_messages_are_logged(launch, log):
    broker = launch("broker", "--listen", 0, "--log", log)

    async def watch():
        async with client(broker.url) as early:
            await subscribe(early, "#")
            connection, _ = raw_connection(broker, 0x06, field(b"will") + field(b"gone"))
            connection.sendall(packet(0x31, field(b"kept") + b"here"))
            connection.close()
            live = await receive(early, 2)
            assert await echo(broker.url) == [("echo", b"ping")]  # and nothing retained
        async with client(broker.url) as late:
            await subscribe(late, "#")
            return live, await receive(late, 1)

    live, retained = run(watch())
    assert live == logged(log)[:2] == [("kept", b"here"), ("will", b"gone")]
    assert retained == [("kept", b"here")]
    assert [(e.retain, e.will) for e in entries(log)[1:3]] == [(True, False), (False, True)]


def test_oversized_malformed_and_silent_clients_are_dropped(launch, log):
    broker = launch("broker", "--listen", 0, "--log", log, "--max-packet", 1024)
    for data in (b"\x30\xff\xff\x7f", b"\x30\xff\xff\xff\xff", packet(0x30, b"\xff\xffa"), b""):
        connection, _ = raw_connection(broker, keepalive=1)
        connection.sendall(data)
        assert is_closed(connection)
    run(echo(broker.url))
    broker.stop()
    assert logged(log) == [("echo", b"ping")]
    assert all(reason in broker.errors for reason in ("over 1024", "malformed", "fell silent"))


def test_an_mqtt_5_client_is_told_to_use_another_version(launch, log):
    broker = launch("broker", "--listen", 0, "--log", log)
    connection, code = raw_connection(broker, version=5)
    assert code == 1 and is_closed(connection)

    async def connect():
        host, port = broker.address.split(":")
        async with aiomqtt.Client(host, int(port), protocol=aiomqtt.ProtocolVersion.V5):
            pass

    with pytest.raises(aiomqtt.MqttError, match="Unsupported protocol version"):
        run(connect())
    assert run(echo(broker.url)) and broker.stop() == 0
    assert broker.errors.count("it speaks MQTT 5") == len(broker.errors.splitlines()) == 2


def test_a_wrong_password_is_refused_and_disturbs_nobody(launch, log, tmp_path):
    (tmp_path / "passwords").write_text("# who may connect\r\nalice:open:sesame\r\n")
    broker = launch("broker", "--listen", 0, "--log", log, "--passwords", tmp_path / "passwords")
    live, code = raw_connection(broker, 0xC2, field(b"alice") + field(b"open:sesame"))
    assert code == 0
    live.sendall(packet(0x82, b"\0\1" + field(b"echo") + b"\0"))
    live.recv(5)
    for flags, rest in [(0xC2, field(b"alice") + field(b"no")), (0x82, field(b"eve")), (2, b"")]:
        refused, code = raw_connection(broker, flags, rest)
        assert code == 5
        assert is_closed(refused)
    run(echo(broker.url, username="alice", password="open:sesame"))
    with live:
        assert live.recv(99).endswith(b"ping")
    assert b"sesame" not in log.read_bytes()


def self_signed(folder):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=test")
    day, now = timedelta(1), datetime.now(UTC)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False
        )
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / "tls.pem").write_bytes(certificate.public_bytes(pem) + secret)
    return folder / "tls.pem"


def test_tls_is_verified_both_ways(launch, log, tmp_path):
    pem = self_signed(tmp_path)
    broker = launch("broker", "--listen", 0, "--log", log, "--cert-file", pem, "--ca-file", pem)
    url = f"mqtts://{broker.address}"
    assert run(echo(url, ca_file=pem, cert_file=pem)) == [("echo", b"ping")]
    with pytest.raises(aiomqtt.MqttError, match="CERTIFICATE_VERIFY_FAILED"):
        run(echo(url, cert_file=pem))

    async def without_a_certificate():
        stranger = client(url, ca_file=pem)
        stranger.timeout = 1
        await stranger.__aenter__()

    with pytest.raises(aiomqtt.MqttError):
        run(without_a_certificate())
    assert broker.stop() == 0


def test_a_busy_port_or_log_is_named(launch, log, tmp_path):
    first = launch("broker", "--listen", 0, "--log", log)
    same_log = launch("broker", "--listen", 0, "--log", log)
    assert same_log.wait() == 2
    assert "another broker or recorder" in same_log.errors
    same_port = launch("broker", "--listen", first.address, "--log", tmp_path / "other")
    assert same_port.wait() == 1
    assert f"cannot listen on {first.address}" in same_port.errors


def test_the_recorder_logs_what_the_broker_does_and_marks_its_gaps(launch, log, tmp_path):
    copy = tmp_path / "copy.jsonl"
    broker = launch("broker", "--listen", 0, "--log", log)
    recorder = launch("record", "--broker", broker.url, "--log", copy)

    async def send(payload):
        await echo(broker.url, payload)
        while b'"topic"' not in copy.read_bytes().splitlines()[-1]:
            await asyncio.sleep(0.01)

    run(send(b"\xff before"))
    broker.stop()
    broker = launch("broker", "--listen", broker.address, "--log", log)
    assert recorder.popen.stdout.readline().startswith("recording #")
    run(send(b"after"))
    broker.stop()
    assert recorder.stop() == 0
    assert logged(copy) == logged(log) == [("echo", b"\xff before"), ("echo", b"after")]
    assert [e.kind for e in entries(copy)][:4] == ["start", "publish", "gap", "publish"]
    assert recorder.output == f"head {entries(copy)[-1].hash}\n"


def test_the_recorder_listens_on_every_broker(launch, tmp_path):
    urls = [launch("broker", "--listen", 0, "--log", tmp_path / name).url for name in "ab"]
    copy = tmp_path / "copy"
    recorder = launch("record", "--broker", urls[0], "--broker", urls[1], "--log", copy)
    assert recorder.popen.stdout.readline().startswith("recording #")
    for url in urls:
        run(echo(url, url.encode()))
    wait_until(lambda: len(logged(copy)) == 2)
    assert recorder.stop() == 0 and {payload.decode() for _, payload in logged(copy)} == set(urls)


def test_a_recorder_that_is_refused_says_so(launch, log, tmp_path):
    (tmp_path / "passwords").write_text("auditor:right\n")
    broker = launch("broker", "--listen", 0, "--log", log, "--passwords", tmp_path / "passwords")
    recorder = launch("record", "--broker", broker.url, "--log", tmp_path / "copy")
    assert recorder.wait() == 1
    assert "Not authorized" in recorder.errors


@pytest.mark.parametrize(
    ("text", "address"),
    [("7", ("127.0.0.1", 7)), (":7", ("127.0.0.1", 7)), ("[::1]:0", ("::1", 0)), ("a:7", ("a", 7))],
)
def test_listen_addresses(text, address):
    assert parse_address(text, "--listen") == address


@pytest.mark.parametrize("text", ["", "host", "host:70000", "::1:7", "mqtt://host:7"])
def test_bad_listen_addresses(text):
    with pytest.raises(InputError, match="--listen must be"):
        parse_address(text, "--listen")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no"),
        ("a:b\nsecret\n", "line 2: expected NAME:PASSWORD$"),
        ("a:$7$101$x", "not its hash"),
        ("a:b\na:c", "line 2: this name already"),
    ],
)
def test_bad_password_files(tmp_path, text, message):
    (tmp_path / "passwords").write_text(text)
    with pytest.raises(InputError, match=message):
        read_passwords(tmp_path / "passwords")
