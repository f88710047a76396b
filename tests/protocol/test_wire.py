import hmac
import json
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.wire.link import Credentials, Link
from dyadkey.protocol.wire.messages import W1
from dyadkey.protocol.wire.packets import (
    MAX_PAYLOAD,
    Packet,
    RejectedError,
    cut,
    join,
    seal,
    unseal,
)
from dyadkey.protocol.wire.packing import pack, unpack

KEY, PAIR = bytes(range(32)), "0123456789abcdef"
PACKET = Packet(v=1, pair=PAIR, sender="alice", session="ab", body=W1(rounds=2, tags=b"\xff\x00"))

json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=3)
    ),
    max_leaves=5,
)


def signed(text):
    return b'{"mac":"%s","packet":%s}' % (hmac.digest(KEY, text, "sha256").hex().encode(), text)


def reason(payload):
    with pytest.raises(RejectedError) as rejection:
        unseal(payload, KEY)
    return rejection.value.reason


def test_a_payload_is_plain_json_that_names_its_message():
    payload = seal(PACKET, KEY)
    assert json.loads(payload)["packet"]["body"]["type"] == "W1"
    assert unseal(payload, KEY) == unseal(payload, None) == PACKET


def test_no_byte_can_be_changed():
    payload = seal(PACKET, KEY)
    for at in range(len(payload)):
        changed = payload[:at] + bytes([payload[at] ^ 1]) + payload[at + 1 :]
        assert reason(changed) in ("forged", "malformed")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"v":1', '"v":2'),
        ('"v":1', '"v":true'),
        ('"rounds":2', '"rounds":"2"'),
        ('"rounds":2', '"rounds":-2'),
        ('"rounds":2', '"rounds":2,"extra":0'),
        ('"W1"', '"W3"'),
        ('"seq":0', '"seq":' + "[" * 5000),
    ],
    ids=range(7),
)
def test_packets_are_strict(old, new):
    text = PACKET.model_dump_json()
    assert old in text
    assert reason(signed(text.replace(old, new).encode())) == "malformed"


@settings(max_examples=300)
@given(st.data())
def test_fuzzed_packets_are_taken_or_counted(data):
    fields = json.loads(PACKET.model_dump_json())
    target = data.draw(st.sampled_from([fields, fields["body"]]))
    target[data.draw(st.sampled_from(sorted(target)))] = data.draw(json_values)
    noise = data.draw(st.binary(max_size=200))
    link = Link(Credentials(PAIR, "bob", KEY), random.Random(0).randbytes)
    for payload in (signed(json.dumps(fields).encode()), signed(noise), noise):
        link.receive(payload, now=0)
    assert link.session is None and link.rejected.total() == 3


@given(st.lists(st.integers(0, 250_000), min_size=3, max_size=3), st.integers(1750, MAX_PAYLOAD))
def test_a_long_message_is_cut_to_fit_and_joined_again(sizes, limit):
    histograms, tags, seed = map(random.Random(0).randbytes, sizes)
    message = W1(rounds=2**62, histograms=histograms, tags=tags, seed=seed)
    parts, more = zip(*cut(message, lambda: limit), strict=True)
    assert list(more) == [True] * (len(parts) - 1) + [False]
    longest = {"session": "f" * 64, "seq": 2**63 - 1}
    packets = [PACKET.model_copy(update={"body": part, **longest}) for part in parts]
    assert all(len(seal(packet, KEY)) <= limit for packet in packets)
    assert join(parts) == message


@given(st.integers(0, 32), st.integers(0, 40))
def test_packing_is_reversible_and_checks_the_length(width, count):
    values = np.random.default_rng(count).integers(0, 2**width, count)
    assert unpack(pack(values, width), count, width).tolist() == values.tolist()
    with pytest.raises(PeerError):
        unpack(pack(values, width) + b"\0", count, width)


def test_a_message_longer_than_the_window_survives_heavy_loss():
    chance = random.Random(1)
    alice, bob = (Link(Credentials(PAIR, role, KEY), chance.randbytes) for role in ("alice", "bob"))
    message, sent = W1(rounds=1, seed=chance.randbytes(1_000_000)), False
    for tick in range(5000):
        for sender, receiver in ((alice, bob), (bob, alice)):
            for payload in list(sender.outgoing(tick / 10)):
                if chance.random() > 0.3:
                    receiver.receive(payload, tick / 10)
        if alice.session and not sent:
            alice.session.send(message)
            sent = True
    assert list(bob.session.inbox) == [message] and alice.session.delivered
