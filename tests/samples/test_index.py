import random

import pytest

from dyadkey.protocol.errors import InputError
from dyadkey.samples import ReadOptions, read_recording
from dyadkey.samples.order import WINDOW


@pytest.fixture
def read(tmp_path):
    def read(rows):
        path = tmp_path / "log.csv"
        path.write_text("id,rssi\n" + "".join(f"{index},{value}\n" for index, value in rows))
        rows = read_recording(path, ReadOptions(index="id"))
        assert rows.index.dtype == "int64"
        return list(zip(rows.index.tolist(), rows.values.tolist(), strict=True))

    return read


def test_lost_repeated_and_late_packets(read):
    rows = [(2, -2), (1, -1), (2, -9), (3, ""), (6, -6), (5, "NaN"), (4, -4), (1, -9)]
    assert read(rows) == [(1, -1), (2, -2), (4, -4), (6, -6)]


def test_a_long_lossy_log(read):
    rng = random.Random(1)
    sent = [index for index in range(30_000) for _ in range(rng.choice([0, 1, 1, 1, 2]))]
    sent.sort(key=lambda index: index + rng.randrange(20))
    first = {}
    for place, index in enumerate(sent):
        first.setdefault(index, place)
    assert read((index, place) for place, index in enumerate(sent)) == sorted(first.items())


def test_the_window_is_as_wide_as_stated(read):
    def with_late_packet(rows_late):
        indices = [*range(200), *range(201, 201 + rows_late), 200]
        return read((index, 0) for index in indices)

    assert len(with_late_packet(WINDOW)) == 201 + WINDOW
    with pytest.raises(InputError, match=f"line {203 + WINDOW}: the index goes back"):
        with_late_packet(WINDOW + 1)


@pytest.mark.parametrize(
    ("period", "message"),
    [(256, "line 258: the index goes back from 255 to 0"), (16, "line 82: .* repeated itself")],
)
def test_a_counter_that_wraps(read, period, message):
    with pytest.raises(InputError, match=message):
        read((count % period, 1) for count in range(600))


def test_indices_are_exact_however_they_are_spelled(read):
    rows = [("7.0", 1), ("8.000000000000000000e+00", 1), (2**63 - 1, 1)]
    assert [index for index, _ in read(rows)] == [7, 8, 2**63 - 1]


def test_times_are_microseconds_in_utc(read):
    rows = [("1970-01-01 00:00:01.5", 1), ("1970-01-01T01:00:02+01:00", 2)]
    assert read(rows) == [(1_500_000, 1), (2_000_000, 2)]


@pytest.mark.parametrize(
    ("index", "message"),
    [
        ("0.5", "neither"),
        ("1.7E+12", "neither"),
        ("12:00", "neither"),
        (2**63, "64 bits"),
        ("", "missing"),
    ],
)
def test_an_index_that_cannot_be_exact(read, index, message):
    with pytest.raises(InputError, match=f"line 3: the index .*{message}"):
        read([(0, 1), (index, 1)])
