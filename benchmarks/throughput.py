"""Samples a second through the services and Mosquitto."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil

from benchmarks import baselines
from benchmarks.figures import Bench
from benchmarks.proxy import delaying_proxy
from benchmarks.services import Run, prepare, run_services
from dyadkey import read_status
from dyadkey.protocol.amplification import RawKey
from dyadkey.protocol.plan import Draft
from dyadkey.trials import simulation as sources
from tests.support.processes import ROLES, Pair, wait_until

_NO_PEER = "  no baseline: pip install -e '.[benchmark]'"


def table(bench: Bench) -> None:
    weights = [10**7 // (x + 1000) for x in range(2**16)]
    joint = [
        (x, y, share * weight)
        for x, weight in enumerate(weights)
        for y, share in ((x, 10**8), (x ^ 1, 1))
    ]
    plan = Draft(scheme="hashed", assumption="table", alphabet=2**16, joint=joint, hash_bits=4)
    files = prepare(
        bench.new_folder(), sources.SimulatedSource("", plan, sources.from_table(joint)), 10**7
    )
    for path in files:
        np.save(path.with_suffix(""), np.loadtxt(path, np.uint16))
    run = _run(bench, [path.with_suffix(".npy") for path in files])
    from_text = run_services(files, bench.broker.url, "text")
    baseline = baselines.algorithm_1_afresh(weights)
    bench.show("end to end", run.rate / 1e6, "M rounds/s", least=1)
    bench.show("  from text, not .npy", from_text.rate / 1e6, "M rounds/s")
    bench.show("baseline: Algorithm 1 afresh", baseline, "rounds/s")
    bench.show("ratio", run.rate / baseline, "times", least=1000)
    bench.show("key", run.key_bits / run.status.samples_used, "bits a round")


def bounded(bench: Bench) -> None:
    run = _run(bench, prepare(bench.new_folder(), sources.drift(), 10_000_000))
    bench.show("end to end, 16 symbols", run.rate / 1e6, "M samples/s", least=0.5)
    run = _run(bench, prepare(bench.new_folder(), sources.markov(), 16_000_000))
    bench.show("end to end, bits", run.rate / 1e6, "M samples/s", least=1)


def amplification(bench: Bench) -> None:
    bits, length = 2**20, 2**19
    material = RawKey(os.urandom(bits // 8), bits, bits)
    seed = os.urandom(material.seed_size(length))
    works: list[Callable[[], object]] = [lambda: material.amplify(length, seed)]
    if find_spec("randextract"):
        works.append(baselines.randextract_toeplitz(bits, length))
    # In turns, so that both meet the same moods of the machine.
    turns = [[bits * baselines.per_second(work, 0.5) for work in works] for _ in range(11)]
    rate, *baseline = np.median(turns, axis=0).tolist()
    bench.show("2^20 bits to 2^19", rate / 1e6, "Mbit/s")
    if not baseline:
        print(_NO_PEER)
        return
    bench.show("baseline: randextract's modified Toeplitz", baseline[0] / 1e6, "Mbit/s")
    bench.show("ratio", rate / baseline[0], "times", least=15)


def latency(bench: Bench) -> None:
    for source, samples in ((sources.blocks(), 200_000_000), (sources.bits(), 100_000_000)):
        files, scheme = prepare(bench.new_folder(), source, samples), source.plan.scheme
        near = run_services(files, bench.broker.url, "near")
        with delaying_proxy(bench.broker.port, 0.05) as port:
            far = run_services(files, f"mqtt://127.0.0.1:{port}", "far")
        bench.show(f"{scheme}, 50 ms round trip", far.rate / 1e6, "M samples/s")
        bench.show("  baseline: loopback", near.rate / 1e6, "M samples/s")
        bench.show("  ratio", far.rate / near.rate, least=0.5)


def scaling(bench: Bench) -> None:
    for source, samples in ((sources.blocks(), 10**8), (sources.bits(), 7 * 10**7)):
        short, long = (
            run_services(prepare(bench.new_folder(), source, count), bench.broker.url)
            for count in (samples, 10 * samples)
        )
        name = f"{source.plan.scheme}, {10 * samples:,} against {samples:,}"
        bench.show(name, long.seconds / short.seconds, "times as long", most=11)
        bench.show("  in the steady state", 10 * short.rate / long.rate, "times as long", most=11)
        bench.show("  peak memory", long.megabytes, "MB", most=300)
        bench.show("  baseline: the short run", short.megabytes, "MB")


def many_pairs(bench: Bench, pairs: int = 20, seconds: int = 30) -> None:
    """All pairs read the same files, which would be reuse outside a benchmark."""
    files = prepare(bench.new_folder(), sources.blocks(), 400_000_000)
    alone, folder = run_services(files, bench.broker.url), files[0].parent
    with ExitStack() as stack:
        everyone = [
            stack.enter_context(Pair(folder / str(n), folder / "plan.toml", bench.broker.url))
            for n in range(pairs)
        ]
        services = [
            psutil.Process(pair.start(role, path).popen.pid)
            for pair in everyone
            for role, path in zip(ROLES, files, strict=True)
        ]
        processes = [psutil.Process(bench.broker.process.popen.pid), *services]

        def progress() -> tuple[np.ndarray, np.ndarray]:
            keys = [read_status(pair.homes["bob"]).keys_agreed for pair in everyone]
            return np.array(keys), np.array([sum(p.cpu_times()[:2]) for p in processes])

        wait_until(lambda: progress()[0].all(), timeout=600, pause=1)
        before, start = progress(), time.monotonic()
        time.sleep(seconds)
        keys, cpu = (now - then for now, then in zip(progress(), before, strict=True))
        elapsed = time.monotonic() - start
    samples = keys * 256 * alone.status.samples_used / alone.key_bits / elapsed
    bench.show(f"{pairs} pairs together", samples.sum() / 1e6, "M samples/s")
    bench.show("baseline: one pair", alone.rate / 1e6, "M samples/s")
    bench.show("pairs that made progress", np.count_nonzero(keys), least=pairs)
    bench.show("the slowest pair", samples.min() / 1e6, "M samples/s")
    bench.show("the broker's share of the CPU", 100 * cpu[0] / cpu.sum(), "%")


def _run(bench: Bench, files: list[Path]) -> Run:
    run = run_services(files, bench.broker.url)
    bench.show("start-up, with the first stretch", run.start_up, "s")
    bench.show("peak memory of a service", run.megabytes, "MB", most=300)
    return run
