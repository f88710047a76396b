"""How long the commands take from start to exit."""

import os
import statistics
import subprocess
import time

from benchmarks.figures import Bench
from tests.support.processes import DYADKEY


def run(bench: Bench) -> None:
    folder = bench.new_folder()
    cold = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}

    def seconds(*arguments: object) -> float:
        start = time.monotonic()
        subprocess.run([*DYADKEY, *map(str, arguments)], env=cold, capture_output=True, check=True)
        return time.monotonic() - start

    bench.show("demo, compiling included", seconds("demo", "--out", folder / "a"), "s", most=15)
    bench.show("demo, again", seconds("demo", "--out", folder / "b"), "s")
    for command in ("status", "take"):
        median = statistics.median(seconds(command, folder / "a" / "alice") for _ in range(9))
        bench.show(command, median, "s", most=0.5)
