"""One frozen transcript for each scheme. A change here breaks older peers and older logs."""

import hashlib
import json
from itertools import count
from pathlib import Path

import numpy as np
import pytest

from dyadkey.alice import steps as alice_steps
from dyadkey.alice.steps import AliceHalf
from dyadkey.bob.steps import BobHalf
from dyadkey.protocol.entropy.credit import Estimate
from dyadkey.protocol.stretch import Stretch
from dyadkey.protocol.wire.channel import discuss
from dyadkey.protocol.wire.packets import Packet
from tests.support.plans import tiny_plan

VECTORS = json.loads((Path(__file__).parents[1] / "vectors/transcripts.json").read_text())


def fixed_randomness(label):
    calls = count()
    return lambda size: hashlib.shake_128(f"{label} {next(calls)}".encode()).digest(size)


def run(vector):
    plan = tiny_plan(**vector["plan"])
    x, y = (Stretch(np.array(list(vector[side]), np.uint8)) for side in "xy")
    alice, bob, transcript = discuss(
        lambda channel: AliceHalf(plan, fixed_randomness("alice")).run(channel, x),
        lambda channel: BobHalf(plan, fixed_randomness("bob")).run(channel, y),
    )
    assert np.array_equal(alice.bits, bob.bits)
    return transcript, "".join(map(str, alice.bits))


def as_json(transcript):
    return [[sender, message.model_dump(mode="json")] for sender, message in transcript]


@pytest.fixture(autouse=True)
def fixed_costs(monkeypatch):
    """The estimate is Alice's own affair. Here every fourth block is worthless."""
    monkeypatch.setattr(alice_steps, "estimate", estimate)


def estimate(stretch, plan):
    costs = np.resize(np.repeat(np.float32([1, 1, 0, 0.75]), plan.block), len(stretch.samples))
    return Estimate(costs, np.zeros(len(costs), bool), 0)


@pytest.mark.parametrize("name", [name for name in VECTORS if name != "correlated iid"])
def test_the_transcript_and_the_key_are_frozen(name):
    transcript, key = run(VECTORS[name])
    assert as_json(transcript) == VECTORS[name]["transcript"]
    assert key == VECTORS[name]["key"] != ""


def test_alice_answers_frozen_requests_with_the_same_parities_and_key():
    """Which rate to ask for is Bob's own affair, so his side is replayed."""
    vector = VECTORS["correlated iid"]

    async def replay(channel):
        for sender, fields in vector["transcript"]:
            if sender == "alice":
                await channel.next_message()
            else:
                packet = {"v": 1, "pair": "0" * 16, "sender": "bob", "session": "", "body": fields}
                await channel.send(Packet.model_validate_json(json.dumps(packet)).body)

    half = AliceHalf(tiny_plan(**vector["plan"]), fixed_randomness("alice"))
    x = Stretch(np.array(list(vector["x"]), np.uint8))
    alice, _, transcript = discuss(lambda channel: half.run(channel, x), replay)
    assert as_json(transcript) == vector["transcript"]
    assert "".join(map(str, alice.bits)) == vector["key"] != ""
