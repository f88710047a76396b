"""The public bytes in a capture's rows never become key, whatever the plan."""

import numpy as np

from dyadkey.protocol.plan import Draft
from dyadkey.protocol.sizing import complete_and_check
from tests.support.captures import esp32
from tests.support.simulation import Simulation


def test_only_the_gains_of_an_esp32_log_give_keys(tmp_path):
    draft = Draft(
        scheme="hashed",
        assumption="bounded",
        alphabet=2,
        width=4,
        quantiser={"alice": [50], "bob": [50]},
    )
    keys = []
    for varying in [0, 1], [2, 3]:
        gains = np.zeros((8000, 4), complex)
        gains[:, varying] = np.random.default_rng(1).integers(0, 100, (8000, 2))
        log = tmp_path / f"{varying[0]}.csv"
        log.write_text("".join(esp32(1, row) for row in gains))
        simulation = Simulation(tmp_path / log.stem, complete_and_check(draft))
        simulation.run(log, log, format="esp32")
        keys.append(len(simulation.drain()))
    assert keys[0] == 0 < keys[1]
