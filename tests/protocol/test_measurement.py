"""Transforms, as the services and `run_scheme` apply them."""

import numpy as np
import pytest

from dyadkey import InputError, run_scheme
from dyadkey.protocol.measurement import Measurement
from dyadkey.protocol.plan import Draft
from dyadkey.service.home.plan_file import draft_of, load_draft, write_plan

EDGES = {"alice": (-1.0, 0.0, 1.0), "bob": (-1.0, 0.0, 1.0)}
BOUNDED = {"scheme": "hashed", "assumption": "bounded", "alphabet": 4, "quantiser": EDGES}
AXES = np.linalg.qr(np.random.default_rng(1).normal(size=(10, 2)))[0].T
SIDE = {"centre": [3.0] * 10, "weights": AXES.tolist()}


def projecting(mean_of=1):
    return Draft(**BOUNDED, transform={"mean_of": mean_of, "alice": SIDE, "bob": SIDE})


def test_a_mean_of_small_integers_does_not_overflow():
    measurement = Measurement(Draft(**BOUNDED, transform={"mean_of": 3}), "alice", 2)
    assert (measurement.group_rows, measurement.group_symbols) == (3, 2)
    rows = np.array([[100, -100], [100, -100], [-120, 127]], np.int8)
    assert measurement.symbols(rows).tolist() == [3, 0]


@pytest.mark.parametrize("mean_of", [1, 5])
@pytest.mark.parametrize("cut", [0, 1, 6, 9])
def test_flattened_rows_give_the_same_symbols_wherever_they_start(cut, mean_of):
    rows = 3 + np.random.default_rng(2).normal(size=(70, 2)) @ AXES
    flat, wide = (Measurement(projecting(mean_of), "bob", width) for width in (1, 10))
    symbols = flat.symbols(rows.ravel()[cut:][: flat.group_rows])
    expected = wide.symbols(rows[bool(cut) :][:60])[: flat.group_symbols]
    assert np.array_equal(symbols, expected) and len(symbols) == flat.group_symbols


def test_rows_of_another_width_are_refused():
    with pytest.raises(InputError, match="rows of 10 values, and these have 5"):
        Measurement(projecting(), "alice", 5)


def test_a_transform_survives_its_file(tmp_path):
    write_plan(tmp_path / "plan.toml", projecting(4))
    assert load_draft(tmp_path / "plan.toml") == projecting(4)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"transform": {"alice": SIDE}}, "equally many rows"),
        ({"transform": {"alice": SIDE | {"centre": [1]}, "bob": SIDE}}, "as long as centre"),
        ({"transform": {"mean_of": 2}, "quantiser": None}, "needs a quantiser"),
        ({"public": 1, "assumption": "iid"}, "needs assumption 'bounded'"),
    ],
)
def test_a_plan_that_cannot_work_says_why(fields, message):
    with pytest.raises(InputError, match=message):
        draft_of(BOUNDED | fields)


def test_run_scheme_takes_rows_and_insists_on_public_columns():
    random = np.random.default_rng(1)
    public = random.integers(0, 2, 4099)
    rows = 3 + np.c_[random.normal(size=4099), 4 * public - 2] @ AXES
    plan = dict(projecting()) | {"public": 1}
    with pytest.raises(InputError, match="needs 1 public column"):
        run_scheme(plan, rows, rows)
    trial = run_scheme(plan, rows, rows, public=public)
    assert np.array_equal(trial.alice_key, trial.bob_key) and 1.4 < len(trial.bob_key) / 4096 < 1.9
