"""The link over a simulated broker that is slow, or that drops what is too large."""

import heapq
import random
from collections import Counter
from itertools import count

import pytest

from dyadkey.protocol.types import PEER
from dyadkey.protocol.wire.link import Credentials, Link
from dyadkey.protocol.wire.messages import W1, Abort
from dyadkey.protocol.wire.packets import unseal


class Wire:
    """Each direction is a queue, served at `rate` bytes a second."""

    def __init__(self, rate=1e8, delay=0.01, limit=10**6, max_payload=None):
        self.rate, self.delay, self.limit = rate, delay, limit
        self.chance = random.Random(1)
        self.links = {
            role: Link(Credentials("0" * 16, role, bytes(32)), self.chance.randbytes)
            for role in PEER
        }
        self.now, self.longest_silence = 0.0, 0.0
        self.published, self.given_up = [], []
        self._free, self._arrivals, self._order = dict.fromkeys(PEER, 0.0), [], count()
        for link in self.links.values():
            link.path.configure(max_payload)
        self.meet()

    def meet(self):
        alice, bob = self.links.values()
        self.run(lambda: alice.session and bob.session and alice.session.name == bob.session.name)

    def carry(self, size, senders=("alice",)):
        """Whether a message of this size arrives, in the present session."""
        message = W1(rounds=1, seed=self.chance.randbytes(size))
        sessions = [self.links[role].session for role in senders]
        inboxes = [self.links[PEER[role]].session.inbox for role in senders]
        given_up = len(self.given_up)
        for session in sessions:
            session.send(message)
        self.run(lambda: all(s.delivered for s in sessions) or len(self.given_up) > given_up)
        return all(inbox and inbox.pop() == message for inbox in inboxes)

    def run(self, done):
        while self._publish() or not done():
            assert self.now < 3600, "it has stalled"
            timer = max(min(link.due for link in self.links.values()), self.now + 0.001)
            if self._arrivals and self._arrivals[0][0] <= timer:
                self.now, _, role, payload = heapq.heappop(self._arrivals)
                silence = self.now - (self.links[role].last_heard or self.now)
                self.longest_silence = max(self.longest_silence, silence)
                self.links[role].receive(payload, self.now)
            else:
                self.now = timer

    def _publish(self):
        for role, link in self.links.items():
            if size := link.give_up_if_stuck():
                self.given_up.append(size)
            for payload in link.outgoing(self.now):
                self.published.append(payload)
                self._free[role] = max(self._free[role], self.now) + len(payload) / self.rate
                if len(payload) <= self.limit:
                    arrival = self._free[role] + self.delay, next(self._order)
                    heapq.heappush(self._arrivals, (*arrival, PEER[role], payload))

    def data(self):
        return [payload for payload in self.published if b'"W1"' in payload]

    def assert_one_packet_at_each_position(self):
        packets = [unseal(payload, None) for payload in set(self.data())]
        assert max(Counter((p.session, p.sender, p.seq) for p in packets).values()) == 1


@pytest.mark.parametrize(("limit", "found"), [(4000, 3750), (65_536, 63_750), (10**6, 127_750)])
def test_the_largest_size_is_found_without_losing_data(limit, found):
    wire = Wire(limit=limit)
    assert wire.carry(4_000_000 if limit == 4000 else 12_000_000)
    assert found - 150 < max(map(len, wire.data())) <= found
    assert len(wire.data()) == len(set(wire.data()))
    assert sum(len(payload) > limit for payload in wire.published) <= 2


def test_max_payload_needs_no_trial():
    wire = Wire(max_payload=10_000)
    assert wire.carry(500_000)
    assert 9500 < len(wire.data()[0]) <= max(map(len, wire.published)) <= 10_000
    assert not any(b'"ping"' in payload for payload in wire.published)


@pytest.mark.parametrize("max_payload", [None, 100_000])
def test_a_limit_that_drops_costs_one_session(max_payload):
    wire = Wire(max_payload=max_payload)
    assert wire.carry(3_000_000)
    wire.limit, start = 9000, wire.now
    assert not wire.carry(1_000_000) and wire.now - start < 20
    wire.meet()
    assert wire.carry(3_000_000) and len(wire.given_up) == 1
    wire.assert_one_packet_at_each_position()


def test_a_broker_that_passes_only_the_trials_ends_few_sessions():
    wire = Wire()
    for _ in range(5):
        wire.limit = 10**6
        assert wire.carry(1_500_000)
        wire.limit = 4000
        if wire.carry(100_000):
            break
        wire.meet()
    else:
        pytest.fail("the broker can end sessions for ever")


def test_a_limit_below_the_smallest_size_is_shown_and_costs_no_session():
    wire = Wire(limit=3000)
    session = wire.links["alice"].session
    session.send(W1(rounds=1, seed=bytes(9000)))
    wire.run(lambda: wire.now > 60)
    assert session is wire.links["alice"].session and session.stuck > 3000


@pytest.mark.parametrize(
    ("rate", "delay"), [(64_000, 0.01), (64_000, 0.4), (4000, 0.1), (10**6, 1.5)]
)
@pytest.mark.parametrize("max_payload", [None, 128_000])
def test_a_slow_link_is_filled_and_little_is_sent_twice(rate, delay, max_payload):
    wire, size = Wire(rate, delay, max_payload=max_payload), min(30 * rate, 2_000_000)
    for senders in (["alice"], ["bob"], ["alice", "bob"]):
        for _ in range(20):  # quick answers, which make the timers short
            assert wire.carry(10, senders)
        start = wire.now
        assert wire.carry(size, senders)
        assert wire.now - start < 1.6 * len(senders) * size / rate + 20 * delay
    assert sum(map(len, wire.data())) < 1.04 * sum(map(len, set(wire.data())))
    assert wire.longest_silence < 10 and not wire.given_up


def test_a_peer_that_knows_no_pings_gets_a_lost_abort():
    wire = Wire()
    alice, bob = wire.links.values()
    alice.session.send(abort := Abort(reason="a difference of releases"))
    assert list(alice.outgoing(wire.now))  # and lost
    for payload in alice.outgoing(wire.now + 2):
        if b'"ping"' not in payload:
            bob.receive(payload, wire.now + 2)
    assert list(bob.session.inbox) == [abort]
