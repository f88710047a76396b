"""Which samples are discussed, and what happens when a source goes wrong."""

import numpy as np
import pytest

from dyadkey.protocol.errors import InputError, SourceError
from tests.support.plans import draw_pairs, noisy_bits, plan_of, write_bits
from tests.support.simulation import Simulation

DONE = {"alice": None, "bob": None}
HASHED = {"scheme": "hashed", "assumption": "iid", "alphabet": 2, "block": 192}
COMMON = {"scheme": "common", "assumption": "table", "weights": [2, 1, 1]}
BSC = [[0, 0, 49], [0, 1, 1], [1, 0, 1], [1, 1, 49]]


def simulation_of(folder, **plan):
    return Simulation(folder, plan_of(**plan))


def both(ends):
    """A side that hangs has no entry."""
    return ends["alice"], ends["bob"]


def common_samples(count, seed):
    return draw_pairs([[0, 0, 2], [1, 1, 1], [2, 2, 1]], count, seed)[0]


def save(folder, x, y):
    np.save(folder / "x.npy", x)
    np.save(folder / "y.npy", y)
    return folder / "x.npy", folder / "y.npy"


@pytest.mark.parametrize(
    ("plan", "error_rate", "least_rate"),
    [
        ({"scheme": "common", "assumption": "table", "weights": [1, 1]}, 0, 0.98),
        ({"scheme": "common", "assumption": "iid"}, 0, 0.97),
        ({"scheme": "common", "assumption": "bounded"}, 0, 0.8),
        ({"scheme": "hashed", "assumption": "iid"}, 1e-4, 0.75),
        ({"scheme": "hashed", "assumption": "bounded"}, 1e-4, 0.65),
        ({"scheme": "correlated", "assumption": "iid", "joint": BSC}, 0.02, 0.77),
        ({"scheme": "correlated", "assumption": "bounded", "joint": BSC}, 0.02, 0.68),
        (
            {"scheme": "hashed", "assumption": "table", "block": 12, "hash_bits": 4}
            | {"joint": [[0, 0, 10**5], [0, 1, 1], [1, 0, 1], [1, 1, 10**5]]},
            1e-5,
            0.5,
        ),
    ],
)
def test_every_scheme_fills_equal_pools_and_the_ledger_adds_up(
    tmp_path, plan, error_rate, least_rate
):
    simulation = simulation_of(tmp_path, alphabet=2, **plan)
    assert simulation.run(*write_bits(tmp_path, "a", noisy_bits(200_000, error_rate, 1))) == DONE
    assert least_rate < 256 * len(simulation.drain()) / 200_000 < 1
    ledger = simulation.status("bob").ledger
    assert 0 <= ledger["carried"] < 256
    assert ledger["reserve"] == 768 * simulation.status("bob").commits


def test_the_number_of_keys_follows_from_the_transcript_and_not_from_the_true_length(tmp_path):
    counts = set()
    for seed in range(4):
        simulation, x = simulation_of(tmp_path / str(seed), **COMMON), common_samples(200_000, seed)
        assert simulation.run(*save(tmp_path, x, x)) == DONE
        status = simulation.status("alice")
        counts.add((len(simulation.drain()), tuple(status.ledger.values())))
    assert len(counts) == 1


def test_a_file_is_used_once_under_any_name_and_appended_samples_count(tmp_path):
    simulation, first = simulation_of(tmp_path, **HASHED), noisy_bits(96_000, 0.001, 1)
    assert simulation.run(*write_bits(tmp_path, "a", first)) == DONE
    keys, w1 = simulation.status("alice").keys_agreed, len(simulation.packets("W1"))

    copies = write_bits(tmp_path, "copy", first)
    assert simulation.run(*copies) == DONE
    assert (simulation.status("alice").keys_agreed, len(simulation.packets("W1"))) == (keys, w1)

    assert simulation.run(*write_bits(tmp_path, "copy", noisy_bits(96_000, 0.001, 2), "ab")) == DONE
    assert simulation.status("bob").samples_used == 192_000
    assert len(simulation.drain()) > 1.8 * keys > 0


def test_a_new_recording_starts_at_its_beginning_but_only_on_both_sides_at_once(tmp_path):
    simulation = simulation_of(tmp_path, **HASHED)
    old, new = (write_bits(tmp_path, str(seed), noisy_bits(96_000, 0, seed)) for seed in (1, 2))
    assert simulation.run(*old) == DONE
    for error in both(simulation.run(new[0], old[1])):
        assert "different recordings" in str(error)
    assert simulation.run(*new) == DONE
    assert (
        simulation.status("alice").samples_used == simulation.status("bob").samples_used == 192_000
    )


@pytest.mark.parametrize("appended", [False, True])
def test_a_second_noisy_read_out_is_refused(tmp_path, appended):
    simulation = simulation_of(tmp_path, **HASHED)
    x, again = noisy_bits(100_000, 0.05, 1)
    assert simulation.run(*write_bits(tmp_path, "first", (x, x))) == DONE
    w1 = len(simulation.packets("W1"))
    ends = simulation.run(
        *write_bits(tmp_path, "first" if appended else "second", (again, again), "ab")
    )
    for error in both(ends):
        assert isinstance(error, InputError) and "resemble a recording" in str(error)
    assert len(simulation.packets("W1")) == w1


def test_a_static_source_has_one_recording_ever(tmp_path):
    simulation = simulation_of(tmp_path, **HASHED, static=True)
    assert simulation.run(*write_bits(tmp_path, "a", noisy_bits(50_000, 0, 1))) == DONE
    assert "static" in str(
        simulation.run(*write_bits(tmp_path, "b", noisy_bits(50_000, 0, 2)))["bob"]
    )


def test_a_constant_file_yields_no_key_and_discloses_nothing(tmp_path):
    simulation, zeros = simulation_of(tmp_path, **HASHED), np.zeros(300_000, np.uint8)
    for error in both(simulation.run(*write_bits(tmp_path, "a", (zeros, zeros)))):
        assert isinstance(error, SourceError) and "'stuck' test" in str(error)
    assert not simulation.packets("W1") and not simulation.drain()


@pytest.mark.parametrize(
    ("period", "batch"), [(7, None), (5003, 9600), (100_003, 48_000), (10**6, None)]
)
def test_a_repeating_file_yields_at_most_one_period(tmp_path, period, batch):
    x = np.resize(noisy_bits(period, 0, 1)[0], max(300_000, 3 * period))
    simulation = simulation_of(
        tmp_path, scheme="common", assumption="iid", alphabet=2, block=960, batch=batch
    )
    both(simulation.run(*write_bits(tmp_path, "a", (x, x))))
    assert 256 * len(simulation.drain()) <= period
    assert "test" in simulation.reporters["bob"].problem


def test_under_bounded_a_stuck_stretch_earns_nothing_and_agreement_goes_on(tmp_path):
    x = noisy_bits(300_000, 0, 1)[0]
    x[100_000:200_000] = 1
    simulation = simulation_of(tmp_path, scheme="hashed", assumption="bounded", alphabet=2)
    assert simulation.run(*write_bits(tmp_path, "a", (x, x))) == DONE
    assert 150_000 < 256 * len(simulation.drain()) < 200_000


def test_under_bounded_samples_that_would_disclose_more_than_they_hold_are_skipped(tmp_path):
    pattern, (x, y) = noisy_bits(997, 0, 1)[0], noisy_bits(100_000, 0.02, 2)
    x, y = (np.resize(pattern, len(x)) ^ noise for noise in (np.roll(x ^ y, 1), 0 * x))
    noisier = [[0, 0, 19], [0, 1, 1], [1, 0, 1], [1, 1, 19]]
    plan = {"scheme": "correlated", "assumption": "bounded", "alphabet": 2, "joint": noisier}
    simulation = simulation_of(tmp_path, **plan)
    assert "too predictable" in str(simulation.run(*write_bits(tmp_path, "a", (x, y)))["bob"])
    assert not simulation.packets("syndromes")


def test_a_source_far_from_its_table_is_named(tmp_path):
    x = np.random.default_rng(1).integers(0, 3, 100_000, np.uint8)
    ends = simulation_of(tmp_path, **COMMON).run(*save(tmp_path, x, x))
    assert "'far from the table' test" in str(ends["alice"])


def test_a_failing_source_stops_the_pair_early_and_a_recovered_one_refills_the_reserve(tmp_path):
    simulation = simulation_of(tmp_path, **COMMON, batch=4000)
    x, y = common_samples(400_000, 1), common_samples(400_000, 2)
    y[300_000:] = x[300_000:]
    for error in both(simulation.run(*save(tmp_path, x[:300_000], y[:300_000]))):
        assert "do not match" in str(error)
    assert (simulation.status("bob").keys_agreed, simulation.status("bob").reserve) == (0, 30)

    assert simulation.run(*save(tmp_path, x, y)) == DONE
    assert simulation.status("bob").reserve == 32
    assert len(simulation.drain()) > 350


def test_a_source_that_fails_now_and_then_cannot_empty_the_reserve(tmp_path):
    x = common_samples(600_000, 1)
    y = x.copy()
    y[::4500] = (y[::4500] + 1) % 3  # most short probes pass, and most batches fail
    simulation = simulation_of(tmp_path, **COMMON, batch=8000, min_batch=1000)
    both(simulation.run(*save(tmp_path, x, y)))
    assert simulation.status("bob").failed_commits > 2 and simulation.status("bob").reserve > 24


def test_small_yields_are_held_until_they_pay_for_a_commit(tmp_path):
    simulation = simulation_of(tmp_path, **HASHED, batch=960)
    assert simulation.run(*write_bits(tmp_path, "a", noisy_bits(48_000, 0.002, 1))) == DONE
    assert len(simulation.packets("W1")) > 2 * simulation.status("bob").commits
    assert simulation.drain()


def test_too_few_samples_stay_unspent_and_the_shortfall_is_stated(tmp_path):
    simulation = simulation_of(tmp_path, **HASHED, min_batch=9600)
    assert simulation.run(*write_bits(tmp_path, "a", noisy_bits(8000, 0, 1))) == DONE
    assert "would need 1,600 more" in simulation.reporters["alice"].activity.reason
    assert simulation.status("alice").samples_used == 0


def test_a_full_pool_pauses_until_keys_are_taken(tmp_path):
    simulation = simulation_of(tmp_path, **HASHED)
    simulation.max_keys, files = 100, write_bits(tmp_path, "a", noisy_bits(200_000, 0, 1))
    assert simulation.run(*files, limit=30) == {}
    assert simulation.reporters["bob"].activity.state == "pool full"
    assert 100 <= len(simulation.drain()) < 120
    simulation.run(*files, limit=30)
    assert simulation.status("bob").keys_agreed >= 200


def test_with_an_index_the_sides_agree_on_the_rows_that_both_have(tmp_path):
    generator = np.random.default_rng(1)
    values = generator.integers(0, 16, 60_000)

    def log(name, rows):
        rows = np.repeat(rows, generator.choice([0, 1, 2], len(rows), p=[0.1, 0.85, 0.05]))
        lines = (f"{1000 + row},{values[row]}\n" for row in rows)
        (tmp_path / name).write_text("id,value\n" + "".join(lines))
        return tmp_path / name

    simulation = simulation_of(tmp_path, scheme="common", assumption="iid", alphabet=16, batch=8192)
    for name, rows in (("first", range(30_000)), ("rotated", range(30_000, 60_000))):
        files = log(f"{name}-a.csv", rows), log(f"{name}-b.csv", rows[50:])
        assert simulation.run(*files, index="id") == DONE
        used = simulation.status("alice").samples_used
        assert simulation.run(*files, index="id") == DONE
        assert simulation.status("bob").samples_used == used
    assert simulation.status("bob").failed_rounds == 0
    assert used > 40_000 and len(simulation.drain()) > 300
