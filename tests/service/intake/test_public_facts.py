"""Whatever the services publish about a row earns no key, under any assumption."""

import numpy as np
import pytest

from tests.eavesdropper.runs import audit, problems
from tests.support.plans import plan_of
from tests.support.rows import DONE
from tests.support.simulation import Simulation

ROWS = 24_000
EQUAL = [[symbol, symbol, 1] for symbol in range(4)]
PLANS = {
    "bounded": {"scheme": "hashed", "assumption": "bounded", "block": 256},
    "counted": {"scheme": "correlated", "assumption": "iid", "joint": EQUAL},
    "blocks": {"scheme": "hashed", "assumption": "iid", "block": 1024},
    "table": {"scheme": "common", "assumption": "table", "weights": [1, 1, 1, 1]},
}
EVENTS = np.arange(ROWS)

IRREGULAR = np.random.default_rng(3).uniform(-0.05, 0.05, ROWS).cumsum()


def times(late, period=0.1):
    return [f"{time:.6f}" for time in 1.7e9 + period * EVENTS + late]


def jitter(seed):
    return np.random.default_rng(seed).uniform(0, 0.002, ROWS)


# For a bit that each row gives away: the flag, and Alice's and Bob's column.
FACTS = {
    "label": lambda bit: ("match", [bit, bit]),
    "time": lambda bit: ("index", [times(0.004 * bit + jitter(1), 0.1234)] * 2),
    "Bob's time": lambda bit: ("index", [times(jitter(1)), times(0.004 * bit + jitter(2))]),
    "round trip": lambda bit: ("index", [times(IRREGULAR), times(IRREGULAR + 0.004 * bit)]),
    "step": lambda bit: ("index", [np.cumsum(10 + 2 * (jitter(1) * 4000).astype(int) + bit)] * 2),
    "next step": lambda bit: ("index", [np.cumsum(1 + np.roll(bit, 1))] * 2),
}


def key_bits_a_row(folder, plan, fact, tells):
    """Each row holds two bits. If the fact `tells`, one of them is public."""
    secret, told, other = np.random.default_rng(1).integers(0, 2, (3, ROWS))
    flag, columns = FACTS[fact](told if tells else other)
    files = [folder / f"{role}.csv" for role in DONE]
    for path, column in zip(files, columns, strict=True):
        path.write_text("fact,value\n" + "".join(map("{},{}\n".format, column, 2 * secret + told)))
    simulation = Simulation(folder, plan_of(alphabet=4, **PLANS[plan]))
    ends = simulation.run(*files, column="value", **{flag: "fact"})
    assert not problems(audit(folder, simulation.log()))
    return simulation.status("bob").ledger["credit"] / ROWS, str(ends["bob"])


@pytest.mark.parametrize("fact", FACTS)
@pytest.mark.parametrize("plan", PLANS)
def test_a_bit_that_is_published_is_not_credited(tmp_path, plan, fact):
    credit, ending = key_bits_a_row(tmp_path, plan, fact, tells=True)
    if plan == "table" or (plan == "blocks" and fact != "label"):
        assert credit == 0 and "'predictable' test" in ending
    else:
        assert 0.75 < credit < 1


@pytest.mark.parametrize("fact", ["label", "Bob's time", "step"])
@pytest.mark.parametrize("plan", PLANS)
def test_a_fact_that_tells_nothing_costs_little(tmp_path, plan, fact):
    assert key_bits_a_row(tmp_path, plan, fact, tells=False)[0] > 1.6


def credit_with(folder, plan, flag, column, values):
    path = folder / "log.csv"
    path.write_text("fact,value\n" + "".join(map("{},{}\n".format, column, values)))
    simulation = Simulation(folder, plan_of(alphabet=4, **PLANS[plan]))
    simulation.run(path, path, column="value", **{flag: "fact"})
    return simulation.status("bob").ledger["credit"] / len(values)


def test_a_bit_that_follows_the_counter_is_not_credited_though_most_rows_are_lost(tmp_path):
    generator = np.random.default_rng(1)
    counter = np.flatnonzero(generator.random(3 * ROWS) < 0.3)
    values = 2 * generator.integers(0, 2, len(counter)) + generator.integers(0, 2, 37)[counter % 37]
    assert 0.7 < credit_with(tmp_path, "bounded", "index", counter, values) < 1


def test_a_bit_that_the_label_before_tells_is_not_counted(tmp_path):
    secret, label = np.random.default_rng(1).integers(0, 2, (2, ROWS))
    assert (
        0.7 < credit_with(tmp_path, "counted", "match", label, 2 * secret + np.roll(label, 1)) < 1
    )


def test_a_bit_that_one_of_many_exact_steps_tells_is_not_counted(tmp_path):
    generator = np.random.default_rng(1)
    steps = generator.integers(1, 600, ROWS)
    values = 2 * generator.integers(0, 2, ROWS) + generator.integers(0, 2, 600)[steps]
    assert 0.6 < credit_with(tmp_path, "counted", "index", steps.cumsum(), values) < 1


def test_labels_that_fill_no_block_give_no_key_and_no_error(tmp_path):
    path = tmp_path / "log.csv"
    bits = np.random.default_rng(1).integers(0, 2, ROWS)
    path.write_text("fact,value\n" + "".join(map("{},{}\n".format, EVENTS % 100, bits)))
    simulation = Simulation(tmp_path, plan_of(alphabet=2, **PLANS["blocks"]))
    ends = simulation.run(path, path, column="value", match="fact")
    assert all("hold no key" in str(ends[role]) for role in DONE)
    assert not problems(audit(tmp_path, simulation.log()))
