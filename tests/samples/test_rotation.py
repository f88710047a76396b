"""Logs that logrotate renames or truncates while a sensor writes to them."""

import shutil

import pytest

from tests.support.reading import available

HEADER = "seq,v\n"


class Follower:
    """Reads a log as a service does, through every rotation."""

    def __init__(self, reader):
        self.reader, self.damaged = reader, 0

    def values(self):
        found = []
        while True:
            found += available(self.reader).values.tolist()
            self.damaged += len(self.reader.take_damaged())
            if not self.reader.replaced:
                return found
            self.reader = self.reader.successor()


@pytest.fixture
def log(tmp_path):
    append(path := tmp_path / "a.csv", HEADER + rows(1, 2, 3))
    return path


@pytest.fixture(params=[{"index": "seq"}, {"column": "v"}], ids=["index", "no index"])
def follower(request, log, service_reader):
    follower = Follower(service_reader(log, **request.param))
    assert follower.values() == [1, 2, 3]
    yield follower
    follower.reader.close()


def rows(*numbers):
    return "".join(f"{number},{number}\n" for number in numbers)


def append(path, text):
    with path.open("a") as file:
        file.write(text)


def rotate(log, name, content=""):
    old = log.rename(log.with_name(name))
    append(log, content)
    return old


@pytest.mark.parametrize("created", ["", HEADER, "Started at 12:00:01\n" + HEADER])
def test_the_sensor_may_reopen_its_log_long_after_the_rotation(log, follower, created):
    old = rotate(log, "a.csv.1", created)
    for number in 4, 5:
        assert follower.values() == []
        append(old, rows(number))
        assert follower.values() == [number]
    append(old, rows(6) + "7,7")
    append(log, rows(*range(8, 20)))
    assert (follower.values(), follower.damaged) == (list(range(6, 20)), 0)


def test_a_file_between_two_rotations_is_not_passed_over(log, follower):
    rotate(log, "a.csv.2")
    assert follower.values() == []
    append(log, HEADER + rows(4))
    rotate(log, "a.csv.1", HEADER + rows(5, 6, 7))
    assert follower.values() == [4, 5, 6, 7]


def test_a_sensor_that_never_reopens_its_log(log, follower):
    old = rotate(log, "old")
    for number in range(4, 50):
        append(old, rows(number))
        rotate(log, "a.csv.1")
        assert follower.values() == [number]


def test_unread_rows_are_taken_from_the_copy_of_a_truncated_log(log, follower):
    append(log.with_name("a.csv.2"), HEADER + rows(1, 2, 9, 9, 9))
    append(log, rows(4, 5))
    shutil.copy(log, log.with_name("a.csv.1"))
    log.write_text(HEADER + rows(6, 7, 8))
    assert (follower.values(), follower.damaged) == ([4, 5, 6, 7, 8], 0)


def test_a_log_of_bytes(tmp_path, service_reader):
    (path := tmp_path / "a.bin").write_bytes(b"\1\2")
    follower = Follower(service_reader(path, format="bytes"))
    old = rotate(path, "a.bin.1")
    assert follower.values() == [1, 2]
    append(old, "\3")
    append(path, "\4")
    assert follower.values() == [3, 4]
    follower.reader.close()


def test_a_log_without_a_header_inherits_how_values_are_spelled(tmp_path, service_reader):
    append(path := tmp_path / "a.tsv", "t\tv\n0.5\t1,5\n1.0\t2\n1.5\t3\n")
    available(reader := service_reader(path, index="t"))
    rotate(path, "a.tsv.1", "".join(f"{second}\t1,234\n" for second in range(2, 22)))
    available(reader)
    later = available(successor := reader.successor())
    assert (later.index[0], later.values[0]) == (2_000_000, 1.234)
    successor.close()
