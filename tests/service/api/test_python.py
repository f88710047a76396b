"""The public Python API, and the examples that use it."""

import base64
import os
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dyadkey
from tests.support.plans import noisy_bits, plan_of, write_bits
from tests.support.simulation import Simulation

EXAMPLES = Path(__file__).parents[3] / "examples"
COMMON = {"scheme": "common", "assumption": "table", "weights": [2, 1, 1]}


@pytest.fixture
def homes(tmp_path):
    simulation = Simulation(tmp_path, plan_of(scheme="common", assumption="iid", alphabet=2))
    simulation.run(*write_bits(tmp_path, "a", noisy_bits(20_000, 0, 1)))
    return simulation.homes["alice"], simulation.homes["bob"]


def example(name, *arguments, stdin=b"", **options):
    command = [sys.executable, EXAMPLES / name, *arguments]
    return subprocess.run(command, input=stdin, capture_output=True, **options)


def test_a_key_is_taken_on_one_side_and_fetched_once_on_the_other(homes):
    key = dyadkey.take_key(homes[0])
    assert dyadkey.fetch_key(str(homes[1]), key.id) == key
    assert dyadkey.read_status(homes[1]).keys_delivered == 1
    assert len(key.secret) == 32 and "secret" not in repr(key)
    with pytest.raises(dyadkey.KeyUnavailableError, match="already handed out"):
        dyadkey.fetch_key(homes[1], key.id)
    with pytest.raises(dyadkey.InputError, match="not a home"):
        dyadkey.take_key(homes[0].parent)


def test_the_paper_s_opening_example_in_memory():
    trial = dyadkey.run_scheme(COMMON, [0, 1, 2, 0], np.array([0, 1, 2, 0]))
    assert trial.alice_key.tolist() == trial.bob_key.tolist() == [0, 1, 0, 1, 1, 0]


def test_a_trial_is_determined_by_its_randomness():
    plan = {"scheme": "hashed", "assumption": "bounded", "alphabet": 2}
    x, y = noisy_bits(50_000, 1e-4, 1)
    a, b, c = (dyadkey.run_scheme(plan, x, y, random=random.Random(s).randbytes) for s in (1, 1, 2))
    assert a.alice_key.tolist() == b.bob_key.tolist() != c.alice_key.tolist()
    assert len(a.alice_key) == 2 * a.ledger["credit"] - sum(a.ledger.values())


@pytest.mark.parametrize(
    ("plan", "samples", "expected"),
    [
        (COMMON, [0, 3], "alice: sample 2: 3 is outside"),
        (COMMON, [[[0], [1]]], "one row"),
        (COMMON, [], "too few"),
        (COMMON | {"scheme": "comon"}, [0], "did you mean common"),
    ],
)
def test_bad_arguments_are_named(plan, samples, expected):
    with pytest.raises(dyadkey.InputError, match=expected):
        dyadkey.run_scheme(plan, samples, samples)


def test_status_and_take_load_nothing_heavy(homes):
    for command in ("status", "take"):
        line = [sys.executable, "-X", "importtime", "-m", "dyadkey", command, homes[0]]
        imports = subprocess.run(line, capture_output=True, text=True, check=True).stderr
        assert "sqlite3" in imports
        assert not any(name in imports for name in ("numpy", "numba", "aiohttp", "asyncio"))


def test_the_encryption_example(homes):
    envelope = example("encrypted_message.py", "encrypt", homes[0], stdin=b"at dawn").stdout
    assert b"at dawn" not in envelope
    assert example("encrypted_message.py", "decrypt", homes[1], stdin=envelope).stdout == b"at dawn"
    again = example("encrypted_message.py", "decrypt", homes[1], stdin=envelope)
    assert again.returncode == 1 and b"already handed out" in again.stderr


def test_the_wireguard_example_gives_both_sides_one_key(homes, tmp_path):
    """A stand-in for `wg` notes what it is told, as a real interface needs root."""
    (tmp_path / "wg").write_text(f'#!/bin/sh\necho "$@" "$(cat "$6")" >> {tmp_path}/calls\n')
    (tmp_path / "wg").chmod(0o755)
    env = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    for _ in range(2):
        name = example("wireguard_psk.py", "new", homes[0], "wg0", "B", env=env).stdout
        example("wireguard_psk.py", "follow", homes[1], "wg0", "A", env=env, stdin=name, check=True)
    calls = [line.split() for line in (tmp_path / "calls").read_text().splitlines()]
    assert [call[:5] for call in calls[:2]] == [
        ["set", "wg0", "peer", peer, "preshared-key"] for peer in "BA"
    ]
    keys = [base64.b64decode(call[-1]) for call in calls]
    assert keys[0] == keys[1] != keys[2] == keys[3] and len(keys[0]) == 32
