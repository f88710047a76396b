"""Key bits released from sources that look more random than they are, against what they hold."""

import numpy as np

from benchmarks.figures import Bench
from tests.support.hard_sources import SOURCES, released


def run(bench: Bench, values: int = 400_000, only: str = "") -> None:
    for name, source in SOURCES.items():
        if only in name:
            draw = source(np.random.default_rng(1), values)
            rate = released(bench.new_folder(), draw)
            bench.show(name, rate, "bits a value", most=round(draw.bound, 3))
