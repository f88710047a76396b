import base64
import json
import random
from math import comb
from uuid import UUID

import numpy as np
import pytest

from dyadkey.eavesdropper.keys.file import KeySearch, KeySet, read_keys
from dyadkey.eavesdropper.keys.uniformity import Guesser, place_hints, uniformity_tests
from dyadkey.eavesdropper.statistics import count_p_value, fair_bits_p_value
from dyadkey.protocol.blocks.rounds import Blocks
from dyadkey.protocol.errors import InputError
from dyadkey.protocol.key_ids import key_id
from tests.eavesdropper.runs import audit, run_case, write_keys


def key_set(bits, step=1):
    ids = [UUID(key_id(number, b"")) for number in range(len(bits))]
    return KeySet(ids[::step], np.packbits(bits[::step], axis=1), [])


def fair_bits(count, size=256, seed=0):
    return np.random.default_rng(seed).integers(0, 2, (count, size), np.uint8)


def failing(keys):
    return {test.name for test in uniformity_tests(keys) if not test.passed}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_several_outputs_of_take_are_read_as_one(tmp_path, encoding):
    keys = {key_id(number, b""): bytes([number] * 32) for number in (44, 2, 9)}
    text = write_keys(tmp_path / "keys", keys).read_text()
    other = {key_id(2, b""): bytes(32), key_id(5, b""): bytes([5] * 32)}
    more = json.dumps(json.loads(write_keys(tmp_path / "keys", other).read_text()), indent=2)
    (tmp_path / "keys").write_bytes(f'{text}{{"keys": []}}\r\n{text}{more}'.encode(encoding))
    read = read_keys(tmp_path / "keys")
    assert read.numbers().tolist() == read.secrets[:, 0].tolist() == [2, 5, 9, 44]
    assert read.disputed == [UUID(key_id(2, b""))]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no keys"),
        ('{"keys": []}\nSECRET', "line 2, column 1: not valid JSON"),
        ('["SECRET"]', "line 1: expected"),
        ('{"keys": ["SECRET"]}', "key 1: expected"),
        ('{"keys": [{"key_ID": "SECRET", "key": ""}]}', "key 1: key_ID is not a UUID"),
        (f'{{"keys": [{{"key_ID": "{UUID(int=0)}", "key": "SECRET!"}}]}}', "key is not base64"),
        (f'{{"keys": [{{"key_ID": "{UUID(int=0)}", "key": "SECRET=="}}]}}', "bits, not 32"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
    ],
)
def test_bad_key_files_are_named_but_not_quoted(tmp_path, text, message):
    (tmp_path / "keys").write_text(text)
    with pytest.raises(InputError, match=message) as refusal:
        read_keys(tmp_path / "keys")
    assert "SECRET" not in str(refusal.value)


ENCODINGS = [
    ("raw bytes", bytes),
    ("hex", lambda data: data.hex().encode()),
    ("hex", lambda data: data.hex(":").upper().encode()),
    ("base64", base64.b64encode),
    ("base64", base64.urlsafe_b64encode),
    ("base64", base64.encodebytes),
    ("hex within base64", lambda data: base64.b64encode(data.hex().encode())),
    ("base64 within base64", lambda data: base64.b64encode(b"k" + base64.b64encode(data))),
]


@pytest.mark.parametrize("size", [64, 80, 128, 256])
@pytest.mark.parametrize(("form", "encode"), ENCODINGS)
def test_a_key_is_found_at_every_alignment(size, form, encode):
    keys, noise = key_set(fair_bits(24, size)), random.Random(0)
    found = []
    search = KeySearch(keys, found.append)
    for at, secret in enumerate(map(bytes, keys.secrets)):
        almost = secret[:-1] + bytes([secret[-1] ^ 1])
        search.add(encode(noise.randbytes(at) + almost), "a decoy")
        data = noise.randbytes(at) + secret + noise.randbytes(at % 2)
        search.add(b"a" * (at % 5) + encode(data), f"message {at}")
    search.flush()
    assert found == [f"message {n}: key {keys.ids[n]} is published, as {form}" for n in range(24)]


@pytest.mark.parametrize("count", [1, 30, 3000])
def test_uniform_keys_pass(count):
    keys = key_set(fair_bits(count))
    assert min(test.p_value for test in [*uniformity_tests(keys), Guesser(keys).test()]) > 1e-3


def test_each_fault_fails_its_test():
    stuck, echo, repeated, biased = (fair_bits(1000, seed=seed) for seed in range(4))
    rarely = np.random.default_rng(9).random((1000, 256)) < 0.03
    stuck[:, 77] = 1
    echo[:, 9:] = np.where(rarely[:, 9:], echo[:, :-9], echo[:, 9:])
    echo[:, 18:] = np.where(rarely[::-1, 18:], echo[:, 9:-9], echo[:, 18:])
    repeated[5] = repeated[900]
    assert failing(key_set(stuck)) == {"places"}
    assert failing(key_set(echo)) == {"patterns"}
    assert failing(key_set(repeated)) == {"repeats"}
    assert "balance" in failing(key_set(biased | rarely))


def test_the_transcript_helps_eve_where_the_keys_alone_show_nothing():
    lengths = np.random.default_rng(1).integers(300, 400, 600)
    stream = fair_bits(1, lengths.sum())[0]
    stream[lengths.cumsum() - 1], stream[lengths.cumsum() - lengths] = 0, 1
    keys = key_set(stream[: len(stream) // 256 * 256].reshape(-1, 256), step=2)
    guesser, hints = Guesser(keys), place_hints(lengths)
    assert not failing(keys)
    assert guesser.test().passed
    guesser.learn(0, hints[:1001])
    guesser.learn(1001, hints[1001:])
    assert not guesser.test().passed


def test_hints_line_up_with_the_real_stream(tmp_path, monkeypatch):
    """With the last bit of each round's key forced to 0, Eve must know every such bit."""
    key_material = Blocks.key_material

    def flawed(self, kept, levels):
        result = key_material(self, kept, levels)
        result.bits[levels.cumsum(dtype=np.int64) - 1] = 0
        return result

    monkeypatch.setattr(Blocks, "key_material", flawed)
    run = run_case(tmp_path, "hashed iid", 200_000)
    report = audit(tmp_path, run.published, dict(sorted(run.keys.items())[1::2]))
    assert "Eve can predict key bits" in report.reason


@pytest.mark.parametrize("level", [0.3, 1e-2, 1e-9])
def test_p_values_keep_their_promise_exactly(level):
    def risk(p_value, bias):
        chances = [comb(200, k) * bias**k * (1 - bias) ** (200 - k) for k in range(201)]
        return sum(chance for k, chance in enumerate(chances) if p_value(k) <= level)

    assert 0 < risk(lambda k: count_p_value(k, 2, 200), 0.01) <= level
    assert 0 < risk(lambda k: count_p_value(k, 100, 200), 0.5) <= level
    assert 0 < risk(lambda k: fair_bits_p_value(np.array([[k, 200 - k]])), 0.5) <= level
