"""Files that are read with the wrong flags, and what the user is told."""

import numpy as np
import pytest

from dyadkey.assess import examination
from dyadkey.assess.examination import examine
from dyadkey.assess.files import InputFile
from dyadkey.assess.page import write_page
from dyadkey.assess.summary import summarise
from dyadkey.assess.verdict import Assertions, Assessment
from dyadkey.samples.options import ReadOptions

JUDGED = "it came as far as the choice of a plan"


@pytest.fixture(autouse=True)
def _no_plans(monkeypatch):
    monkeypatch.setattr(examination, "judge", lambda *given: Assessment(*given, JUDGED))


@pytest.fixture
def generator():
    return np.random.default_rng(1)


@pytest.fixture
def examined(tmp_path):
    def run(sides, header="", suffix="csv", secret=(), **options):
        files = []
        for side, values in zip(("alice", "bob"), sides, strict=True):
            path = tmp_path / f"{side}.{suffix}"
            if suffix == "csv":
                np.savetxt(path, values, "%.10g", ",", header=header, comments="")
            else:
                values.tofile(path)
            files.append(InputFile(side, path, ReadOptions(**options)))
        return examine(files, Assertions(secret=secret))

    return run


def measured(generator, shape, scale=6):
    level = generator.normal(0, scale, shape)
    return [np.round(level + generator.normal(0, scale / 8, shape)) for _ in range(2)]


def told(assessment):
    return " ".join([assessment.refusal, *assessment.warnings])


def assert_mended(assessment, flags):
    assert f"Read with {flags}," in assessment.refusal
    assert told(examine(assessment.better_files, Assertions())) == JUDGED


@pytest.mark.parametrize(
    ("dtype", "word"), [("<i2", "int16"), (">i2", "int16be"), ("<f4", "float32")]
)
def test_words_that_were_read_as_bits(examined, generator, dtype, word):
    sides = [side.astype(dtype) for side in measured(generator, 3000, scale=300)]
    assert_mended(examined(sides, suffix="dat"), f"--format bytes --word {word}")


def test_noisy_bits_are_not_taken_for_words(examined, generator):
    bits = generator.random(40_000) < 0.5
    sides = [np.packbits(bits ^ (generator.random(len(bits)) < 0.06)) for _ in range(2)]
    assert told(examined(sides, suffix="dat")) == JUDGED


def test_a_transposed_matrix(examined, generator):
    alice, bob = measured(generator, (330, 20))
    assert_mended(examined([alice[:300].T, bob.T], column="all"), "--transpose")
    assert_mended(examined([alice, bob.T], column="all"), "--bob-transpose")


@pytest.mark.parametrize("column", [None, "all"])
def test_a_clock_among_the_columns(examined, generator, column):
    second = np.arange(300)
    sides = [
        np.c_[second // 60, second % 60, generator.integers(10**6, size=300), side]
        for side in measured(generator, (300, 50))
    ]
    assert_mended(examined(sides, column=column), "--column 4-53")


def test_pairs_and_lost_rows_at_once(examined, generator):
    gain = generator.normal(0, 20, (400, 8)) + 1j * generator.normal(0, 20, (400, 8))
    sides = []
    for _ in range(2):
        turned = gain * np.exp(2j * np.pi * generator.random((400, 1)))
        rows = np.c_[np.arange(400), np.round(turned.view(np.float64))]
        sides.append(rows[generator.random(400) > 0.1])
    assert_mended(examined(sides, column="2-"), "--index 1 --iq")


def test_events_that_are_not_sifted(examined, generator):
    bit, coin, *bases = generator.integers(0, 2, (4, 4000))
    heard = np.where(bases[0] == bases[1], bit ^ (generator.random(4000) < 0.02), coin)
    sides = [np.c_[bit, bases[0]], np.c_[heard, bases[1]]]
    assert_mended(examined(sides, header="bit,basis", column="bit"), "--match basis")


def test_a_placeholder_for_lost_readings(examined, generator):
    sides = [np.where(generator.random(3000) < 0.06, 127, x) for x in measured(generator, 3000)]
    assert_mended(examined(sides), "--missing 127")


def test_a_counter_that_shows_a_few_lost_rows_of_a_slow_signal(examined, generator):
    signal = np.convolve(generator.normal(0, 3, 600), 0.9 ** np.arange(40), "same")
    alice, bob = (
        np.c_[np.arange(600), np.round(signal + generator.normal(size=600))] for _ in "ab"
    )
    assessment = examined([alice, np.delete(bob, [200, 400], axis=0)], "id,rssi", column="rssi")
    assert_mended(assessment, "--index id")


def test_no_flag_is_blamed_for_unrelated_files_however_short(examined, generator):
    assessment = examined(np.round(generator.normal(0, 6, (2, 600))))
    assert told(assessment).startswith("no correlation") and assessment.better_files is None


def test_identical_files_and_a_late_slip_get_a_warning(examined, generator):
    x, y = measured(generator, 30_000)
    assert "identical" in examined([x, x]).warnings[0]
    assessment = examined([x, np.delete(y, 28_005)])
    assert assessment.refusal == JUDGED and "near row 28,0" in assessment.warnings[0]


def test_a_public_column_must_be_named_or_vouched_for(examined, generator):
    channel, rate = generator.integers(0, 37, (2, 3000))
    level = generator.normal(-60, 6, 37)[channel]
    sides = [np.c_[channel, rate, np.round(level) + x] for x in measured(generator, 3000, scale=2)]
    sides[1][:, 0] = 2402.5 + 2 * channel  # Bob logs the frequency
    flags = {"header": "channel,rate,rssi", "column": "rssi"}
    assessment = examined(sides, **flags)
    assert "--public channel" in told(assessment)
    assert [file.options.public for file in assessment.better_files] == [("channel",)] * 2
    assert told(examined(sides, public=("channel",), **flags)) == JUDGED
    assert told(examined(sides, secret=("Channel",), **flags)) == JUDGED


def test_a_slow_column_is_not_blamed_for_a_slow_signal(examined, generator):
    signal = np.convolve(generator.normal(0, 1, 6000), 0.99 ** np.arange(400), "same")
    satellites = generator.integers(5, 14, 30).repeat(200)
    sides = [np.c_[satellites, np.round(signal + generator.normal(size=6000))] for _ in range(2)]
    assert told(examined(sides, header="satellites,rssi", column="rssi")) == JUDGED


@pytest.mark.parametrize("shape", [1, 3, 500, (2, 300), (100, 5)])
@pytest.mark.parametrize("scale", [0, 6])
def test_a_refusal_gets_a_page_whatever_the_recordings(tmp_path, examined, generator, shape, scale):
    assessment = examined(measured(generator, shape, scale), column="all")
    write_page(tmp_path / "page.html", "<script>", summarise(assessment), assessment.calibration)
    page = (tmp_path / "page.html").read_text()
    assert "No plan" in page and "<script>" not in page and "nan" not in page.split("</style>")[1]
