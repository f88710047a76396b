"""`hashed` under `iid` through the services, beside an older release on the same files and plan."""

from pathlib import Path
from statistics import median

from benchmarks import baselines
from benchmarks.figures import Bench
from benchmarks.services import Run, prepare, run_services
from dyadkey.protocol.sizing import complete
from dyadkey.service.home.plan_file import write_plan
from dyadkey.trials import simulation as sources

_SAMPLES = 400_000_000
_EARLIER_SAMPLES = 4_000_000
_TURNS = 5


def run(bench: Bench) -> None:
    source = sources.blocks()
    files = prepare(bench.new_folder(), source, _SAMPLES)
    # With these sizes written out, no default of either release bears on the comparison.
    sizes = complete(source.plan).model_dump(include={"block", "hash_bits", "batch", "min_batch"})
    write_plan(files[0].parent / "plan.toml", source.plan.model_copy(update=sizes))
    # A home that has been restarted also searches for its earlier reference samples.
    earlier = prepare(bench.new_folder(), source, _EARLIER_SAMPLES, seed=2)
    url, ours, theirs = bench.broker.url, [], []
    for turn in range(_TURNS):  # in turns, so that both meet the same moods of the machine
        ours.append(run_services(files, url, f"ours-{turn}", earlier=earlier))
        if bench.released:
            program = _command(bench.released)
            theirs.append(run_services(files, url, f"old-{turn}", program=program, earlier=earlier))

    last = ours[-1]
    matching = 1024 * (last.status.rounds - last.status.failed_rounds)
    bench.show("start-up, with the first stretch", last.start_up, "s")
    bench.show("peak memory of a service", last.megabytes, "MB", most=300)
    bench.show("key, of the matching bits", 100 * last.key_bits / matching, "%", least=92)
    rate, cpu = _show_speed(bench, "end to end", ours, least=20)
    bench.show("baseline: plain Python, one side", baselines.plain_blocks() / 1e6, "M samples/s")
    if not theirs:
        print("  no older release to compare with: give --released")
        return
    old_rate, old_cpu = _show_speed(bench, "baseline: the older release", theirs)
    bench.show("ratio", rate / old_rate, "times", least=0.85)
    bench.show("  in CPU time", old_cpu / cpu, "times")


def _command(released: Path) -> list[str]:
    """-P keeps the working directory, and so this checkout, off the older release's path."""
    is_python = released.name.startswith("python")
    return [str(released), *(["-P", "-m", "dyadkey"] if is_python else [])]


def _show_speed(
    bench: Bench, name: str, runs: list[Run], least: float | None = None
) -> tuple[float, float]:
    rates, cpu = [each.rate for each in runs], median(each.cpu_per_sample for each in runs)
    bench.show(f"{name}, median of {len(runs)}", median(rates) / 1e6, "M samples/s", least=least)
    bench.show("  slowest", min(rates) / 1e6, "M samples/s")
    bench.show("  fastest", max(rates) / 1e6, "M samples/s")
    bench.show("  CPU time of both services", cpu * 1e9, "ns a sample")
    return median(rates), cpu
