"""`correlated` through the services: its speed and its key rate, beside Cascade's."""

import subprocess
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks import baselines
from benchmarks.figures import Bench
from benchmarks.services import Run, prepare, run_services
from dyadkey.protocol.plan import equivocation
from dyadkey.protocol.sizing import complete
from dyadkey.trials import simulation as sources
from tests.support.simulation import Simulation

_ERRORS = 0.02
_TURNS = 3
_NO_CASCADE = "  no comparison with Cascade: give --cascade"


class Cascade(NamedTuple):
    megabits: float  # a CPU second
    f: float
    round_trips: float

    @classmethod
    def timed(cls, program: Path, error_rate: float) -> "Cascade":
        return cls(*map(float, subprocess.check_output([program, str(error_rate)]).split()))


def speed(bench: Bench) -> None:
    source = sources.bits(_ERRORS)
    files, doubt = prepare(bench.new_folder(), source, 10**8), equivocation(source.plan)
    ours, theirs = [], []
    for turn in range(_TURNS):  # in turns, so that both meet the same moods of the machine
        ours.append(run_services(files, bench.broker.url, str(turn), "--effort", "speed"))
        if bench.cascade:
            theirs.append(Cascade.timed(bench.cascade, _ERRORS))
    rate = median(run.rate for run in ours) / 1e6
    bench.show("start-up, with the first stretch", ours[-1].start_up, "s")
    bench.show("peak memory of a service", ours[-1].megabytes, "MB", most=300)
    bench.show(f"end to end, median of {_TURNS}", rate, "Mbit/s", least=5)
    cpu = median(run.cpu_per_sample for run in ours)
    bench.show("  for each CPU second of both services", 1e-6 / cpu, "Mbit")
    bench.show("  f", _disclosed(ours[-1]) / doubt, most=1.15)
    if theirs:
        baseline = median(each.megabits for each in theirs)
        bench.show("baseline: cascade-cpp, reconciliation alone", baseline, "Mbit/s")
        bench.show("  f", theirs[-1].f)
        bench.show("ratio", rate / baseline, "times", least=1.5)
    else:
        print(_NO_CASCADE)
    if find_spec("ldpc"):
        rate, decoded = baselines.ldpc_package(_ERRORS, 1.15 * doubt)
        bench.show("baseline: ldpc's decoder alone, at f = 1.15", rate, "Mbit/s")
        bench.show("  frames that it decoded", 100 * decoded, "%")


def key_rate(bench: Bench, samples: int = 25_000_000) -> None:
    for error_rate, least, most in (_ERRORS, 98.3, 1.075), (0.05, 90, 1.15):
        source = sources.bits(error_rate)
        files, doubt = prepare(bench.new_folder(), source, samples), equivocation(source.plan)
        run = run_services(files, bench.broker.url, "yield", "--effort", "yield")
        share = 100 * run.key_bits / samples / (1 - doubt)
        bench.show(f"{error_rate:.0%} errors, yield: key", share, "% of I(X;Y)", least=least)
        bench.show("  f", _disclosed(run) / doubt, most=most)
        bench.show("  end to end", run.rate / 1e6, "Mbit/s")
        bench.show("  peak memory of a service", run.megabytes, "MB", most=300)
        bench.show("  round trips of a whole stretch", _round_trips(bench, source), most=25)
        run = run_services(files, bench.broker.url, "speed", "--effort", "speed")
        bench.show("baseline: speed", 100 * run.key_bits / samples / (1 - doubt), "% of I(X;Y)")
        bench.show("  f", _disclosed(run) / doubt)
        if bench.cascade:
            cascade = Cascade.timed(bench.cascade, error_rate)
            bench.show("baseline: cascade-cpp's f", cascade.f)
            bench.show("  round trips", cascade.round_trips)
    if not bench.cascade:
        print(_NO_CASCADE)


def markov(bench: Bench, samples: int = 10**6) -> None:
    source = sources.markov()
    files = prepare(bench.new_folder(), source, samples)
    run = run_services(files, bench.broker.url)
    bench.show("key", run.key_bits / samples, "bits per sample", least=0.57)
    bench.show("  disclosed", _disclosed(run), "bits per sample")
    bench.show(
        "baseline: the least without the neighbours", equivocation(source.plan), "bits per sample"
    )


def _disclosed(run: Run) -> float:
    return run.status.ledger["disclosed"] / run.status.samples_used


def _round_trips(bench: Bench, source: sources.SimulatedSource) -> int:
    """Bob's messages for one full stretch, from his offer to his ack. None waits more than once."""
    plan = complete(source.plan)
    simulation = Simulation(bench.new_folder(), plan)
    simulation.run(*prepare(bench.new_folder(), source, plan.batch), effort="yield")
    said = {p.seq: p.body.type for p in simulation.packets() if p.sender == "bob" and p.seq}
    kinds = [said[seq] for seq in sorted(said)]
    return kinds.index("ack") + 2 - kinds.index("screened")
