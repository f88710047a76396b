"""No sample twice, whatever the plan, the flags or the pairing, and no trace of one in a home."""

import hashlib
import io
import lzma
import shutil
import tarfile
from contextlib import closing

import numpy as np
import pytest

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.health.repeats import FIRST_LENGTH, REFERENCE_SPACING
from dyadkey.protocol.health.resemblance import SKETCH_VALUES, Sketch
from dyadkey.samples.opening import Opening
from dyadkey.samples.reader import SampleReader
from dyadkey.service.home.replan import replan
from dyadkey.service.home.settings import Settings
from dyadkey.service.intake import feed, supervisor
from dyadkey.service.intake.supervisor import SourceSupervisor
from dyadkey.service.pool.database import Database
from dyadkey.service.pool.recordings import Recording, head_of, read_spent, write_spent
from tests.support.plans import noisy_bits, plan_of, write_bits
from tests.support.rows import DONE, INDEXED, plan_for_events, values_of, write_log
from tests.support.simulation import Simulation, VirtualLoop

COMMON = {"scheme": "common", "assumption": "iid", "alphabet": 2}
READINGS = [INDEXED, {"column": "value"}]


def spent_of(simulation, role="alice"):
    with simulation.keys(role) as database:
        return read_spent(database)


def logs(folder, events, mode="w"):
    return [write_log(folder / f"{role}.csv", np.arange(*events), mode=mode) for role in DONE]


def errors(ends):
    assert ends.keys() == DONE.keys()
    return " ".join(map(str, ends.values()))


@pytest.mark.parametrize("reading", READINGS)
def test_nothing_that_is_stored_depends_on_a_discussed_sample(tmp_path, discussed, reading):
    """So no reference sample, and no row of a file's opening, is ever discussed."""
    events, stored = np.arange(110_000), []
    values = values_of(events)
    for name in ("first", "flipped"):
        simulation = Simulation(tmp_path / name, plan_for_events(batch=2**15))
        log = tmp_path / "log.csv"
        log.write_text("seq,value\n" + "".join(map("{},{:.8f}\n".format, events, values)))
        assert simulation.run(log, log, **reading) == DONE
        stored.append(spent_of(simulation))
        used = discussed.events("alice")
        values[used] = values_of(used, seed=2)
    assert len(stored[0].references.kept) >= 1 and len(stored[0].recordings[0].sketches) == 3
    assert stored[0] == stored[1]
    assert len(np.unique(used)) > 0.97 * len(events)


@pytest.mark.parametrize("block", [192, 4096])
def test_what_is_set_aside_is_a_small_part(tmp_path, discussed, block):
    simulation = Simulation(tmp_path, plan_of(**COMMON, block=block, batch=16 * 12_288))
    assert simulation.run(*write_bits(tmp_path, "a", noisy_bits(2**20, 0, 1))) == DONE
    used = sum(len(stretch.samples) for stretch in discussed.stretches["bob"])
    aside = 4 * SKETCH_VALUES + 2**20 // REFERENCE_SPACING
    assert 2**20 - aside - simulation.plan.min_batch <= used <= 2**20 - aside + FIRST_LENGTH


def test_blocks_stay_in_line_with_the_frames_of_a_source(tmp_path):
    simulation = Simulation(tmp_path, plan_of(**COMMON | {"scheme": "hashed"}, block=1024))
    x, noise = (noisy_bits(600 * 1024, 0, seed)[0] for seed in (1, 2))
    y = x ^ (noise & (np.arange(len(x)) // 1024 % 10 == 9))
    for part in (slice(100_000), slice(100_000, None)):
        assert simulation.run(*write_bits(tmp_path, "a", (x[part], y[part]), "ab")) == DONE
    assert len(spent_of(simulation).references.kept) >= 2
    assert 55 < simulation.status("bob").failed_rounds <= 60
    assert simulation.status("bob").rounds >= 600 - 4 - 4


def test_a_drained_home_is_small_after_any_number_of_samples_and_many_recordings(tmp_path):
    simulation, generator = Simulation(tmp_path, plan_of(**COMMON)), np.random.default_rng(1)
    assert simulation.run(*write_bits(tmp_path, "a", noisy_bits(2**20, 0, 1))) == DONE
    simulation.drain()
    spent, firsts = spent_of(simulation), generator.normal(size=(1000, SKETCH_VALUES))
    for serial, first in enumerate(firsts, 2):
        references = [Sketch.of(generator.normal(size=512), 8**n, 0) for n in range(4)]
        opening = Opening(12, 256, head_of(-first)[:16], 40 << 32)
        rows = dict.fromkeys(["rows", "cursor"], serial**3) | {"position": serial**3 << 32}
        flags = {"index": "seq", "format": "text"}
        spent.remember(
            Recording(
                opening,
                head_of(first),
                "lines",
                **rows,
                serial=serial,
                flags=flags,
                sketches=references,
            )
        )
    for _ in range(2**12 - 100):  # just before they are thinned
        spent.references.add(generator.integers(0, 2, FIRST_LENGTH, np.uint8), np.empty(0), 49_344)
    with simulation.keys("alice") as database:
        write_spent(database, spent)
    with tarfile.open(fileobj=(archive := io.BytesIO()), mode="w") as tar:
        tar.add(simulation.homes["alice"])
    assert len(lzma.compress(archive.getvalue())) < 30_000
    np.save(tmp_path / "old.npy", firsts[0])
    simulation.plan = plan_for_events()
    ends = simulation.run(*[tmp_path / "old.npy"] * 2, limit=30)
    assert "used this recording long ago" in str(ends["alice"])


@pytest.mark.parametrize(
    ("start", "stop", "padding"),
    [(8, 300_000, 0), (0, 30_000, 100_000), (40_000, 250_000, 0), (41_000, 111_000, 80_000)],
)
def test_a_shifted_or_partial_copy_gives_no_key_after_a_restart(
    tmp_path, discussed, start, stop, padding
):
    simulation, (x, _) = Simulation(tmp_path, plan_of(**COMMON)), noisy_bits(300_000, 0, 1)
    assert simulation.run(*write_bits(tmp_path, "a", (x, x))) == DONE
    copy = np.append(noisy_bits(padding, 0, 2)[0], x[start:stop])
    discussed.stretches["alice"].clear()
    ends = errors(simulation.run(*write_bits(tmp_path, "b", (copy, copy))))
    if stretches := discussed.stretches["alice"]:
        assert not np.any(np.arange(len(stretches[0].rows))[stretches[0].used] >= padding)
    else:
        assert "resemble a recording" in ends
    assert len(stretches) == (start >= 40_000)


def test_a_short_file_without_its_start_gives_no_key_after_a_restart(tmp_path):
    simulation, (x, _) = Simulation(tmp_path, plan_of(**COMMON)), noisy_bits(24_000, 0, 1)
    assert simulation.run(*write_bits(tmp_path, "a", (x, x))) == DONE
    ends = simulation.run(*write_bits(tmp_path, "b", (x[8000:], x[8000:])))
    assert "no key was agreed: Alice's source fails the 'repeating' test" in errors(ends)


def test_a_period_that_spans_a_restart_is_used_once(tmp_path):
    simulation, (x, _) = Simulation(tmp_path, plan_of(**COMMON)), noisy_bits(30_720, 0, 1)
    assert simulation.run(*write_bits(tmp_path, "a", (x, x))) == DONE
    again = np.resize(x[10_000:], 100_000)
    ends = simulation.run(*write_bits(tmp_path, "a", (again, again), "ab"))
    assert "'repeating' test" in errors(ends) and 256 * len(simulation.drain()) < 30_720


def test_recordings_with_the_same_header_are_told_apart(tmp_path):
    simulation, header = Simulation(tmp_path, plan_of(**COMMON)), noisy_bits(1024, 0, 0)[0]
    for seed in (1, 2, 1, 2):
        x = np.append(header, noisy_bits(20_480, 0, seed)[0])
        assert simulation.run(*write_bits(tmp_path, "a", (x, x))) == DONE
    assert simulation.status("bob").samples_used == 2 * 21_504


def change_plan(simulation, plan):
    simulation.plan = plan
    for home in simulation.homes.values():
        replan(home, plan)


@pytest.mark.parametrize("reading", READINGS)
def test_a_new_plan_spends_no_row_again(tmp_path, discussed, reading):
    simulation = Simulation(tmp_path, plan_for_events())
    assert simulation.run(*logs(tmp_path, (0, 9000)), **reading) == DONE
    change_plan(simulation, plan_for_events(edge=1.004, block=256))
    assert simulation.run(*logs(tmp_path, (9000, 18_000), "a"), **reading) == DONE
    assert len(discussed.each_once()) > 16_000


def test_a_plan_that_reads_bits_as_bytes_goes_on_from_the_same_place(tmp_path):
    simulation = Simulation(tmp_path, plan_of(**COMMON))
    assert simulation.run(*write_bits(tmp_path, "a", noisy_bits(100_000, 0, 1))) == DONE
    change_plan(simulation, plan_for_events(edge=128))
    used = simulation.status("bob").samples_used
    assert simulation.run(*write_bits(tmp_path, "a", noisy_bits(80_000, 0, 2), "ab")) == DONE
    assert 9000 < simulation.status("bob").samples_used - used <= (180_000 - used) // 8


@pytest.mark.parametrize("form", ["bits", "hex"])
def test_a_format_that_counts_in_another_unit_needs_from_end(tmp_path, form):
    simulation, path = Simulation(tmp_path, plan_of(**COMMON)), tmp_path / "bits.txt"
    np.savetxt(path, noisy_bits(20_480, 0, 1)[0].reshape(-1, 64), "%d", "")
    assert simulation.run(path, path) == DONE
    used = simulation.status("bob").samples_used
    assert "other flags or another --format" in errors(simulation.run(path, path, format=form))
    assert simulation.run(path, path, format=form, from_end=True) == DONE
    assert "other flags or another --format" in errors(simulation.run(path, path))
    assert simulation.status("bob").samples_used == used


@pytest.mark.parametrize("reading", READINGS)
def test_a_log_that_is_saved_in_another_form_goes_on_from_the_same_row(
    tmp_path, discussed, reading
):
    simulation, files = Simulation(tmp_path, plan_for_events()), logs(tmp_path, (0, 6000))
    assert simulation.run(*files, **reading) == DONE
    for path in logs(tmp_path, (6000, 12_000), "a"):
        path.write_text("A title\n\n" + path.read_text().replace(",", ";"), "utf-16")
    assert simulation.run(*files, **reading) == DONE
    assert len(discussed.each_once()) > 10_000


def test_other_flags_on_a_used_file_go_on_from_the_same_line(tmp_path, discussed):
    def log(events, mode):
        rows = zip(events, values_of(events), values_of(events, seed=2), strict=True)
        with (tmp_path / "log.csv").open(mode) as file:
            file.write(
                "n,a,b\n" * (mode == "w")
                + "".join(f"{n % 9000 > 0:d},{a},{b}\n" for n, a, b in rows)
            )
        return [tmp_path / "log.csv"] * 2

    simulation, files = Simulation(tmp_path, plan_for_events()), log(np.arange(1, 6000), "w")
    assert simulation.run(*files, column="a") == DONE
    readings = [{"column": "2"}, {"column": "b"}, {"column": "a", "where": "n=1"}, {"column": "a"}]
    for start, flags in zip(range(6000, 18_000, 3000), readings, strict=True):
        assert simulation.run(*log(np.arange(start, start + 3000), "a"), **flags) == DONE
        assert discussed.each_once().max() > start + 2000
    assert len(discussed.each_once()) > 15_000


class Replacing(Simulation):
    """A new pair, each of whose sides has settings of its own."""

    def run_with(self, files, reading, monkeypatch, **own):
        def opened(plan, role, database, settings, *others):
            settings = settings.model_copy(update=own[role])
            return SourceSupervisor(plan, role, database, settings, *others)

        monkeypatch.setattr("dyadkey.service.agreement.loop.SourceSupervisor", opened)
        return self.run(*files, **reading)


@pytest.mark.parametrize("reading", READINGS)
@pytest.mark.parametrize("lost", [(), ("bob",), ("alice", "bob")])
def test_a_new_pair_uses_only_what_the_old_one_left(
    tmp_path, monkeypatch, discussed, reading, lost
):
    old, files = Simulation(tmp_path / "old", plan_for_events()), logs(tmp_path, (0, 6000))
    assert old.run(*files, **reading) == DONE
    new = Replacing(tmp_path / "new", plan_for_events())
    own = {r: {"from_end": True} if r in lost else {"replaces": old.homes[r]} for r in DONE}
    assert new.run_with(files, reading, monkeypatch, **own) == DONE
    assert new.status("alice").samples_used == 0
    for events in ((6000, 9000), (9000, 12_000)):  # the settings stay in the unit file
        assert new.run_with(logs(tmp_path, events, "a"), reading, monkeypatch, **own) == DONE
        shutil.rmtree(tmp_path / "old", ignore_errors=True)
    assert len(discussed.each_once()) > 10_000


@pytest.mark.parametrize(("name", "cause"), [("bob", "is Bob's home"), ("none", "--from-end")])
def test_replaces_needs_this_sides_old_home(tmp_path, name, cause):
    Simulation(tmp_path / "old", plan_for_events())
    new = Simulation(tmp_path / "new", plan_for_events())
    ends = new.run(*logs(tmp_path, (0, 600)), limit=30, replaces=tmp_path / "old" / name)
    assert isinstance(ends["alice"], InputError) and cause in str(ends["alice"])


@pytest.mark.parametrize("reading", READINGS)
def test_calibration_rows_are_skipped_in_the_first_recording_only(tmp_path, discussed, reading):
    simulation = Simulation(tmp_path, plan_for_events())
    for events in ((0, 8000), (0, 8000), (10_000, 14_000)):
        assert simulation.run(*logs(tmp_path, events), skip_rows=5000, **reading) == DONE
    used = discussed.each_once()
    assert 5000 <= used.min() < 5000 + 128 and used[used >= 10_000].min() < 11_000


def as_version_1(simulation, files, cursor):
    """Give the homes the records that version 1 kept: of symbols, and with an index as cursor."""
    for home, path in zip(simulation.homes.values(), files, strict=True):
        symbols = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1].astype("<u4")
        with closing(Database(home)) as database, database.transaction():
            head = hashlib.sha256(symbols[:512].tobytes()).hexdigest()
            database.sql.execute("PRAGMA user_version = 1")
            database.sql.execute("CREATE TABLE recordings (serial INTEGER PRIMARY KEY, head TEXT)")
            database.sql.execute("INSERT INTO recordings VALUES (1, ?)", [head])
            references = [(at, symbols[at : at + 512].tolist()) for at in (0, 4096)]
            database.write("recording 1", {"cursor": cursor, "witnesses": references})


@pytest.mark.parametrize("then", ["run", "replan", "replace", "replace late"])
@pytest.mark.parametrize(("reading", "cursor"), [(INDEXED, 76_000), (READINGS[1], 6000)])
def test_what_version_1_has_spent_stays_spent(
    tmp_path, monkeypatch, discussed, reading, cursor, then
):
    simulation, events = Replacing(tmp_path / "old", plan_for_events()), np.arange(9000)
    files = [write_log(tmp_path / f"{role}.csv", events, 70_000 + events) for role in DONE]
    as_version_1(simulation, files, cursor)
    own = {r: {"replaces": h} if "replace" in then else {} for r, h in simulation.homes.items()}
    if then == "replan":
        change_plan(simulation, plan_for_events(edge=1.002))
    elif then != "run":
        simulation = Replacing(tmp_path / "new", plan_for_events(edge=1.002))
    if then == "replace late":
        start = write_log(tmp_path / "start.csv", events[:1000], 70_000 + events[:1000])
        assert simulation.run(start, start, skip_rows=10, **reading) == DONE
    for _ in range(2):
        assert simulation.run_with(files, reading, monkeypatch, **own) == DONE
    assert 6000 <= discussed.each_once().min() < 6000 + SKETCH_VALUES + 128
    shifted = logs(tmp_path, (1000, 6000))
    assert "resemble" in errors(simulation.run_with(shifted, reading, monkeypatch, **own))


def offers_of(simulation, settings, growth):
    """Alice's, each after her log has grown by so many rows."""
    loop, path, stop = VirtualLoop(), settings.samples, 0
    with closing(loop), simulation.keys("alice") as database:
        write_log(path, np.arange(0))
        opened = SourceSupervisor(simulation.plan, "alice", database, settings, True, False)
        for rows in growth:
            write_log(path, np.arange(stop, stop := stop + rows), mode="a")
            loop.run_until_complete(opened.fill())
            yield opened.offer(1)
        opened.close()


@pytest.mark.parametrize("reading", READINGS)
def test_an_offer_does_not_tell_how_many_rows_a_read_held(tmp_path, reading):
    simulation = Simulation(tmp_path, plan_for_events())
    settings = Settings(broker="", topic="t", samples=tmp_path / "log.csv", **reading)
    offers = list(offers_of(simulation, settings, [300, 411, 523, 97, 1000, 33]))
    assert [offer.available for offer in offers] == [0, 0, 1024, 1024, 2048, 2048]
    assert len(set(offers)) == 3


def test_a_restart_reads_only_the_end_of_a_long_log(tmp_path, monkeypatch, discussed):
    monkeypatch.setattr(feed, "HISTORY", 1000)
    simulation, files = Simulation(tmp_path, plan_for_events()), logs(tmp_path, (0, 200_000))
    assert simulation.run(*files, skip_rows=195_000, **INDEXED) == DONE
    counts, read = [], SampleReader.read
    monkeypatch.setattr(SampleReader, "read", lambda *a: counts.append(len(r := read(*a))) or r)
    assert simulation.run(*logs(tmp_path, (200_000, 204_000), "a"), **INDEXED) == DONE
    assert sum(counts) < 2 * 115_000 and len(discussed.each_once()) > 8500


@pytest.mark.parametrize(
    ("source", "refused"),
    [("127.0.0.1:1883", True), ("LOCALHOST", True), ("127.0.0.1:1884", False)],
)
def test_samples_may_not_come_through_the_public_broker(source, refused):
    brokers = ["mqtt://127.0.0.1:9", "mqtt://127.0.0.1"]
    settings = Settings(broker=brokers, topic="t", samples=f"mqtt://{source}/sensor")
    if refused:
        with pytest.raises(InputError, match="Samples are secret"):
            supervisor.check_source(plan_for_events(), settings)
    else:
        supervisor.check_source(plan_for_events(), settings)


@pytest.mark.parametrize(
    ("again", "digits"), [({"mean_of": 4}, 6), ({"mean_of": 3}, 6), ({"mean_of": 4}, 4)]
)
def test_a_copy_is_found_whatever_the_transform_makes_of_it(tmp_path, again, digits):
    """The copy is a row off the groups, or has lost digits and is in line with them."""
    fields = {"scheme": "common", "assumption": "iid", "alphabet": 2, "block": 256}
    fields |= {"quantiser": {"alice": [0], "bob": [0]}}
    simulation = Simulation(tmp_path, plan_of(**fields, transform={"mean_of": 4}))
    values, path = np.random.default_rng(1).normal(size=300_000).round(6), tmp_path / "x.npy"
    np.save(path, values)
    assert simulation.run(path, path) == DONE
    keys = simulation.agreed()
    change_plan(simulation, plan_of(**fields, transform=again))
    np.save(path, values[40_000 + (digits == 6) : 250_000].round(digits))
    assert "'repeating' test" in errors(simulation.run(path, path))
    assert simulation.agreed() == keys


def test_a_copy_of_few_wide_rows_is_found_under_a_projection(tmp_path):
    """Its 2,400 symbols are far fewer than lie between two reference samples of symbols."""
    projection = {"centre": [0] * 60, "weights": np.eye(60)[:2].tolist()}
    fields = COMMON | {"block": 256, "quantiser": {"alice": [0], "bob": [0]}}
    plan = plan_of(**fields, min_batch=1024, transform={"alice": projection, "bob": projection})
    simulation, path = Simulation(tmp_path, plan), tmp_path / "x.npy"
    np.save(path, rows := np.random.default_rng(1).normal(size=(4000, 60)))
    assert simulation.run(path, path) == DONE
    np.save(path, rows[1701:2901])
    assert "'repeating' test" in errors(simulation.run(path, path))
