"""Through the services: no more is released or disclosed than a source holds, and none is kept."""

from contextlib import closing

import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from dyadkey.protocol.errors import InputError
from dyadkey.service.agreement import batch
from dyadkey.service.intake import recognition
from dyadkey.service.pool.database import Database
from tests.support.plans import draw_pairs, noisy_bits, plan_of, write_bits
from tests.support.simulation import Faults, Simulation

DONE = {"alice": None, "bob": None}
BSC = [[0, 0, 49], [0, 1, 1], [1, 0, 1], [1, 1, 49]]
BLOCKS = {"scheme": "hashed", "assumption": "iid", "alphabet": 2, "block": 256, "batch": 4096}
UNEVEN = {"scheme": "common", "assumption": "table", "weights": [2, 1, 1], "batch": 4096}


def h(p):
    return -p * np.log2(p) - (1 - p) * np.log2(1 - p)


def save(folder, x, y):
    np.save(folder / "x.npy", x)
    np.save(folder / "y.npy", y)
    return folder / "x.npy", folder / "y.npy"


def as_text(data):
    return "".join(map(str, np.unpackbits(np.frombuffer(data, np.uint8))))


def stream_of(keys):
    return as_text(b"".join(keys[name] for name in sorted(keys)))


def secret(home, name):
    with closing(Database(home)) as database:
        return database.read_secret(name)


def test_an_eve_who_hears_just_the_samples_that_match_is_allowed_for(tmp_path):
    """Bob gets half of the bytes, and Eve half of those. His flags cost one more bit a byte."""
    generator, count = np.random.default_rng(1), 2**18
    x = generator.integers(0, 256, count)
    y = np.where(generator.random(count) < 0.5, x, 256)
    joint = [row for at in range(256) for row in ([at, at, 1], [at, 256, 1])]
    eve = {"mean": 2, "deviation": 3.47, "most": 8}
    plan = plan_of(scheme="hashed", assumption="table", alphabet=257, joint=joint, eve=eve)
    simulation = Simulation(tmp_path, plan)
    assert simulation.run(*save(tmp_path, x, y)) == DONE
    assert 0.7 * count < 256 * len(simulation.drain()) < (8 / 4 - 1) * count


def test_keys_and_parities_together_stay_within_the_source(tmp_path):
    """The second half is the first with 4% flipped, and there Bob's errors go from 2% to 15%."""
    count = 2**16
    first, again = noisy_bits(count, 0.04, 1)
    x = np.concatenate([first, again])
    y = x ^ (np.random.default_rng(2).random(2 * count) < np.repeat([0.02, 0.15], count))
    plan = plan_of(scheme="correlated", assumption="bounded", alphabet=2, joint=BSC, batch=count)
    simulation = Simulation(tmp_path, plan)
    assert simulation.run(*write_bits(tmp_path, "a", (x, y))) == DONE
    keys = 256 * len(simulation.drain()) + simulation.status("bob").ledger["reserve"]
    parities = 8 * sum(len(packet.body.bits) for packet in simulation.packets("syndromes"))
    first_kept, second_kept = (packet.body.kept for packet in simulation.packets("kept")[:2])
    assert any(first_kept) and not any(second_kept)
    assert 45_000 < keys < keys + parities < count * (1 + h(0.04))


def test_one_time_keys_come_from_whole_rounds_that_users_never_get(tmp_path):
    """Symbols 0, 1 and 2 give the codewords 0, 10 and 11, so the rounds' keys can be told."""
    x = draw_pairs([[0, 0, 2], [1, 1, 1], [2, 2, 1]], 4096, 1)[0]
    simulation = Simulation(tmp_path, plan_of(**UNEVEN))
    assert simulation.run(*save(tmp_path, x, x)) == DONE
    w1 = simulation.packets("W1")[0]
    words = [("0", "10", "11")[symbol] for symbol in x[-w1.body.rounds :]]
    assert as_text(secret(simulation.homes["bob"], "reserve")[-96:]) == "".join(words)[:768]
    start = "".join(words).index(stream_of(simulation.drain()))
    # They start where the transcript says, at a round, wherever the reserve's 768 bits have ended.
    named = next(n for n in range(2000) if 1.5 * n - (n * 67 * np.log(2) / 2) ** 0.5 >= 768)
    assert start in [len("".join(words[:n])) for n in (named, named + 1)] and start > 768


@pytest.mark.parametrize("hybrid", [False, True])
def test_no_bit_of_a_taken_key_stays_in_a_home_at_any_shift(tmp_path, hybrid):
    files = write_bits(tmp_path, "a", noisy_bits(3 * 4096, 0, 1))
    plain = Simulation(tmp_path / "plain", plan_of(**BLOCKS), seed=1)
    simulation = Simulation(tmp_path / "pair", plan_of(**BLOCKS), seed=1, hybrid=hybrid)
    assert plain.run(*files) == simulation.run(*files) == DONE
    keys = [*plain.drain().values(), *simulation.drain().values()]
    assert len(keys) > 30
    for home in simulation.homes.values():
        stored = as_text(b"".join(path.read_bytes() for path in home.iterdir() if path.is_file()))
        assert not any(as_text(key[8:16]) in stored for key in keys)


@pytest.mark.parametrize("plan", [BLOCKS, UNEVEN])
def test_the_hybrid_floor_adds_a_keystream_and_changes_no_figure(tmp_path, plan):
    x = draw_pairs([[0, 0, 2], [1, 1, 1], [2, 2, 1]], 3 * 4096, 1)[0] % plan.get("alphabet", 3)
    plain, hybrid = (
        Simulation(tmp_path / str(on), plan_of(**plan), hybrid=on) for on in (False, True)
    )
    mixing_secret = secret(hybrid.homes["alice"], "mixing secret")
    assert plain.run(*save(tmp_path, x, x)) == hybrid.run(*save(tmp_path, x, x)) == DONE
    statuses = plain.status("bob"), hybrid.status("bob")
    assert [status.hybrid for status in statuses] == [False, True]
    assert statuses[0].ledger == statuses[1].ledger

    streams, used = [], []
    for _ in range(statuses[1].commits):
        used.append(mixing_secret)
        derived = HKDF(SHA256(), 64, None, b"dyadkey hybrid 1").derive(mixing_secret)
        mixing_secret, cipher = (
            derived[:32],
            Cipher(algorithms.ChaCha20(derived[32:], bytes(16)), None),
        )
        streams.append(as_text(cipher.encryptor().update(bytes(2000))))

    def difference(a, b):
        return "".join("01"[p != q] for p, q in zip(a, b, strict=True))

    refills = (as_text(secret(each.homes["bob"], "reserve")[-96:]) for each in (plain, hybrid))
    assert difference(*refills) == streams[-1][:768]
    added = difference(stream_of(plain.drain()), stream_of(hybrid.drain()))
    assert added[:1024] == streams[0][768:1792] and added[-1024:] in streams[-1][768:]
    for home in hybrid.homes.values():
        assert secret(home, "mixing secret") == mixing_secret
        stored = b"".join(path.read_bytes() for path in home.iterdir() if path.is_file())
        assert not any(earlier in stored for earlier in used)


@pytest.mark.parametrize("seed", range(8))
def test_the_hybrid_floor_stays_in_step_through_crashes(tmp_path, seed):
    simulation = Simulation(tmp_path, plan_of(**BLOCKS), seed, hybrid=True)
    files = write_bits(tmp_path, "a", noisy_bits(12 * 4096, 0, seed))
    assert set(simulation.run(*files, Faults(drop=0.1, crash=0.03, until=200))) == set(DONE)
    assert simulation.crashes and len(simulation.drain()) > 10


def test_a_batch_too_long_for_its_one_time_tags_is_not_committed(tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "most_tagged_bytes", lambda share_bits: 500)
    simulation = Simulation(tmp_path, plan_of(**BLOCKS))
    ends = simulation.run(*write_bits(tmp_path, "a", noisy_bits(8192, 0, 1)))
    assert any(isinstance(end, InputError) and "too long" in str(end) for end in ends.values())
    assert not simulation.packets("commit")


def test_both_sides_show_the_error_rate_and_name_the_limit_that_it_exceeds(tmp_path):
    eve = {"mean": 0.142, "deviation": 0.75, "most": 1}
    plan = plan_of(scheme="correlated", assumption="iid", alphabet=2, joint=BSC, eve=eve)
    simulation = Simulation(tmp_path, plan)
    ends = simulation.run(*write_bits(tmp_path, "a", noisy_bits(2**16, 0.1, 1)))
    for role, home in simulation.homes.items():
        simulation.reporters[role].activity.save(home)
        status = simulation.status(role)
        assert (status.error_rate, status.max_error_rate) == (pytest.approx(0.1, 0.05), 0.03711)
        rate = f"{100 * status.error_rate:.3g}%"
        assert f"error rate is {rate}, and the plan's limit is 3.71%" in str(ends[role])
        assert not status.keys_agreed


def test_repeated_searches_for_a_second_read_out_share_one_risk(tmp_path, monkeypatch):
    risks = {}

    def resembles(sketches, values, share_bits):
        risks.setdefault(id(sketches[0]), []).append(2.0**-share_bits)

    simulation = Simulation(tmp_path, plan_of(**BLOCKS))
    assert simulation.run(*write_bits(tmp_path, "a", noisy_bits(8192, 0, 1))) == DONE
    monkeypatch.setattr(recognition, "resembles", resembles)
    assert simulation.run(*write_bits(tmp_path, "b", noisy_bits(2**17, 0, 2))) == DONE
    assert any(len(each) > 3 for each in risks.values())
    assert all(sum(each) <= 2.0**-67 for each in risks.values())
