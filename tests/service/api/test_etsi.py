"""ETSI GS QKD 014 against running services."""

import base64
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from etsi_qkd_014_client import QKD014Client
from qkdsec.client import ETSI014Client

from dyadkey import read_status
from dyadkey.protocol.key_ids import key_id
from dyadkey.service.pool.keys import open_keys
from tests.service.api.conftest import PLAN
from tests.support.processes import Pair, dyadkey

NOT_FOUND = "one or more keys specified are not found on KME"


@pytest.fixture(params=["alice to bob", "bob to alice"])
def ends(request, running):
    return running.sides if request.param.startswith("alice") else running.sides[::-1]


def ids_of(container):
    return {"key_IDs": [{"key_ID": key["key_ID"]} for key in container["keys"]]}


def delivered(side):
    return read_status(side.home).keys_delivered


def test_etsi_qkd_014_client_gets_equal_keys(ends):
    master, slave = (QKD014Client(f"127.0.0.1:{s.port}", *s.certificate, s.ca) for s in ends)
    code, status = master.get_status(ends[1].role)
    assert (code, status.key_size, status.master_sae_id) == (200, 256, ends[0].role)
    for options in ({}, {"number": 3, "size": 512}, {"number": 2, "size": 128}):
        _, new = master.get_key(ends[1].role, **options)
        _, same = slave.get_key_with_key_IDs(ends[0].role, [key.key_id for key in new.keys])
        assert [key.key for key in same.keys] == [key.key for key in new.keys]
        assert len(new.keys) == options.get("number", 1)


def test_qkdsec_gets_equal_keys(ends):
    master, slave = (
        ETSI014Client(f"https://localhost:{s.port}", client_cert=s.certificate, verify=s.ca)
        for s in ends
    )
    for client in (master, slave):
        client._session.trust_env = False  # or a CA bundle in the environment overrides `verify`
    assert master.status(ends[1].role).stored_key_count > 0
    new = master.get_enc_keys(ends[1].role, number=2, size=256)
    same = slave.get_dec_keys(ends[0].role, key_ids=[key.key_id for key in new])
    assert [key.key for key in same] == [key.key for key in new]
    assert [len(key.key) for key in new] == [32, 32]


def test_a_long_key_can_be_fetched_once_and_only_on_the_other_side(ends):
    master, slave = ends
    new = master.ask("enc_keys?size=768").json()
    (key,) = new["keys"]
    assert len(base64.b64decode(key["key"])) == 96
    assert master.ask(f"dec_keys?key_ID={key['key_ID']}").status_code == 400
    assert slave.ask(f"dec_keys?key_ID={key['key_ID']}").json() == new
    again = slave.ask("dec_keys", ids_of(new))
    assert again.status_code == 400 and again.json()["message"] == NOT_FOUND
    assert "already handed out" in again.json()["details"][0]["cause"]


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize(
    "body", [{"size": 64}, {"size": 64, "number": 2}, {"size": 64, "number": None}]
)
def test_the_query_and_the_body_both_count(running, method, body):
    new = running.alice.ask("enc_keys?number=2", body, method=method).json()
    assert [len(base64.b64decode(key["key"])) for key in new["keys"]] == [8, 8]
    first, second = ({"keys": [key]} for key in new["keys"])
    assert running.bob.ask("dec_keys", ids_of(first), method=method).json() == first
    route = f"dec_keys?key_ID={second['keys'][0]['key_ID']}"
    assert running.bob.ask(route, {}, method=method).json() == second


def test_a_request_is_all_or_nothing(running):
    alice, bob = running.sides
    before = delivered(alice)
    assert alice.ask("enc_keys", {"number": 1024, "size": 65536}).status_code == 503
    assert delivered(alice) == before

    first, second = (alice.ask("enc_keys").json() for _ in range(2))
    bob.ask("dec_keys", ids_of(second))
    assert bob.ask("dec_keys", ids_of({"keys": first["keys"] + second["keys"]})).status_code == 400
    assert bob.ask("dec_keys", ids_of(first)).json() == first


def test_only_this_side_s_application_gets_a_key(running, tmp_path):
    alice, bob = running.sides
    before = delivered(alice)
    other = Pair(tmp_path, PLAN, "mqtt://127.0.0.1:9").homes["alice"] / "api"
    for certificate in (
        None,
        (other / "client.pem", other / "client.key"),
        (alice.home / "api/server.pem", alice.home / "api/server.key"),
    ):
        with pytest.raises(requests.ConnectionError):
            alice.ask("enc_keys", cert=certificate)
    new = bob.ask("enc_keys").json()
    for route, body in (("status", None), ("enc_keys", None), ("dec_keys", ids_of(new))):
        refused = alice.ask(route, body, cert=bob.certificate)
        assert (refused.status_code, list(refused.json())) == (401, ["message"])
    assert alice.ask("enc_keys", peer="carol").status_code == 400
    assert delivered(alice) == before


@pytest.mark.parametrize(
    ("route", "options", "expected"),
    [
        ("enc_keys?size=100", {}, "size shall be a multiple of 8"),
        ("enc_keys?size=0", {}, "from 64 to 65536"),
        ("enc_keys?number=many", {}, "number"),
        ("enc_keys", {"body": {"number": 1025}}, "1024"),
        ("enc_keys", {"body": {"number": True}}, "number"),
        ("enc_keys", {"body": {"additional_slave_SAE_IDs": ["carol"]}}, "not supported"),
        ("enc_keys", {"body": {"extension_mandatory": [{"route": "direct"}]}}, "not all"),
        ("enc_keys", {"data": b"[" * 100_000}, "Invalid JSON"),
        ("enc_keys", {"data": b" " * 200_000}, "over 131,072 bytes"),
        ("dec_keys", {}, "key_IDs"),
        ("dec_keys?key_ID=7", {}, "not a key ID"),
        (f"dec_keys?key_ID={key_id(1, b'guess')}", {}, NOT_FOUND),
        ("enc_keys?number=2", {"body": {"number": 3}}, "number: the query and the body differ"),
        ("enc_keys?size=128&size=256", {}, "size: the query gives several"),
        ("dec_keys?key_ID=1", {"body": {"key_IDs": [{"key_ID": "2"}]}}, "and the body differ"),
    ],
)
def test_a_bad_request_is_a_400_that_says_why(running, route, options, expected):
    before = delivered(running.alice)
    answer = running.alice.ask(route, **options)
    assert answer.status_code == 400 and expected in answer.json()["message"]
    assert delivered(running.alice) == before


def test_dec_keys_waits_for_a_commit_in_flight(running):
    running.settle()
    with open_keys(running.alice.home) as keys:
        number = keys.counts().agreed // 2 * 2 + 2
        coming = key_id(number, bytes.fromhex(keys.identity.id_key))
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(running.bob.ask, f"dec_keys?key_ID={coming}")
        time.sleep(0.3)
        running.feed(16)
        (key,) = waiting.result().json()["keys"]
    running.settle()
    assert running.pair.take("alice", "--all")[coming] == key["key"]
    assert running.alice.ask("enc_keys").status_code == 503
    running.feed(200)
    running.settle()


def test_concurrent_clients_and_takes_never_share_a_key(running):
    def client(number):
        master, slave = running.sides if number % 2 else running.sides[::-1]
        keys = []
        with requests.Session() as session:
            for _ in range(12):
                if number < 2:
                    running.feed(40) if number else keys.extend(take(master, slave))
                if (new := master.ask("enc_keys", session=session)).ok:
                    assert slave.ask("dec_keys", ids_of(new.json())).json() == new.json()
                    keys.append(new.json()["keys"][0]["key"])
        return keys

    def take(master, slave):
        taken = running.pair.take(master.role, "--count", "2")
        answer = slave.ask("dec_keys", {"key_IDs": [{"key_ID": name} for name in taken]}).json()
        assert {key["key_ID"]: key["key"] for key in answer["keys"]} == taken
        return taken.values()

    running.feed(200)
    running.settle()
    before = [read_status(side.home) for side in running.sides]
    with ThreadPoolExecutor(32) as threads:
        keys = [key for batch in threads.map(client, range(32)) for key in batch]
    running.settle()
    assert len(set(keys)) == len(keys) == 32 * 12 + 24
    for side, earlier in zip(running.sides, before, strict=True):
        now = read_status(side.home)
        assert now.keys_delivered - earlier.keys_delivered == len(keys)
        assert now.keys_agreed > earlier.keys_agreed
        assert side.ask("status").json()["stored_key_count"] == now.keys_available
        copy = shutil.copytree(side.home, side.home.with_suffix(".copy"))
        with open_keys(copy) as store:
            assert len(store.take(None)) == now.keys_available


def test_metrics_and_health(running):
    running.settle()
    now = read_status(running.bob.home)
    text = requests.get(f"http://{running.bob.metrics}/metrics", timeout=60).text
    values = dict(line.rsplit(" ", 1) for line in text.splitlines() if line[0] != "#")
    assert float(values["dyadkey_keys_available"]) == now.keys_available
    assert float(values["dyadkey_keys_agreed_total"]) == now.keys_agreed
    assert float(values["dyadkey_reserve_commits"]) == 32
    assert float(values["dyadkey_last_commit_age_seconds"]) >= 0
    health = requests.get(f"http://{running.bob.metrics}/health", timeout=60)
    assert health.ok and health.json()["state"] == "waiting for samples"


def test_a_port_in_use_is_named(running, tmp_path):
    home = Pair(tmp_path, PLAN, "mqtt://127.0.0.1:9").homes["alice"]
    options = ["--samples", running.files[0], "--api", running.alice.port]
    assert "already in use" in dyadkey("alice", home, *options, code=1).stderr
