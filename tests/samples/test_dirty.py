"""Logs as a running service finds them."""

import pytest

from dyadkey.samples.errors import SampleError
from dyadkey.samples.symbols import Symbols
from dyadkey.samples.text.layout import Layout

BITS = Symbols(2)
FLAGS = {"column": "bit", "index": "seq"}


def lines(numbers, template="{},{},ok\n"):
    return "".join(template.format(number, number % 2) for number in numbers)


def append(path, text):
    with path.open("a") as file:
        file.write(text)


def indices(reader):
    found = []
    while len(rows := reader.read(1000)):
        assert rows.values.tolist() == (rows.index % 2).tolist()
        found += rows.index.tolist()
    return found


DAMAGE = {
    "garbled": "2O1~0,\x7f,ok\n",
    "merged": "77,1,ok78,0,ok\n",
    "half": "77\n",
    "half, and it still parses": "77,0\n",
    "torn by a new header": "77,seq,bit,note\n",
    "outside the alphabet": "77,10,ok\n",
    "open quote": '77,"1,ok\n',
    "NULs": "77,0,o" + "\0" * 300_000 + "k\n",
    "endless": "7" * 300_000 + "\n",
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("place", [0, 1, 50])
@pytest.mark.parametrize("header", ["seq,bit,note\n", ""])
def test_a_damaged_line_is_dropped_and_counted(tmp_path, service_reader, damage, place, header):
    text = header + lines(range(place)) + DAMAGE[damage] + lines(range(place, 60))
    append(path := tmp_path / "a.csv", text)
    reader = service_reader(path, BITS, **(FLAGS if header else {"column": "2", "index": "1"}))
    assert indices(reader) == list(range(60))
    if (damage, place, header) == ("torn by a new header", 0, ""):
        return  # it is a title
    (damaged,) = reader.take_damaged()
    assert damaged.position == place + bool(header) << 32
    assert damaged.cause.startswith(f"line {place + 1 + bool(header)}: ")
    assert "77" not in damaged.cause and not reader.take_damaged()


def test_a_logger_that_always_leaves_out_its_last_column(tmp_path, service_reader):
    append(path := tmp_path / "a.csv", "seq,bit,note\n" + lines(range(9), "{},{}\n"))
    assert indices(service_reader(path, BITS, **FLAGS)) == list(range(1, 9))


def test_a_first_array_that_lost_values_does_not_set_the_width(tmp_path, service_reader):
    append(path := tmp_path / "a.csv", "seq,v\n0,[1 3]\n" + lines(range(1, 4), "{},[1 2 {}]\n"))
    reader = service_reader(path, index="seq")
    assert (reader.read(9).values.shape, len(reader.take_damaged())) == ((3, 3), 1)


def test_damaged_json(tmp_path, service_reader):
    good = lines(range(4), '{{"seq": {}, "bit": {}}}\n')
    append(path := tmp_path / "a.jsonl", '"bit": 1}\n' + good + '{"seq": 9, "b\n{"x": 1}\n' + good)
    reader = service_reader(path, BITS, **FLAGS)
    assert (indices(reader), len(reader.take_damaged())) == ([0, 1, 2, 3] * 2, 3)


def test_columns_that_move_stop_the_reading(tmp_path, service_reader):
    append(path := tmp_path / "a.csv", "seq,bit,note\n" + lines(range(4)) + "bit,seq,note\n1,0,x\n")
    reader = service_reader(path, BITS, **FLAGS)
    assert len(reader.read(9)) == 4
    with pytest.raises(SampleError, match="line 6: the columns change here"):
        reader.read(9)


@pytest.mark.parametrize("bad", ["77x,y", "x,77", "x,77y", "x,y,77"])
def test_without_an_index_the_good_rows_come_and_then_the_error(tmp_path, service_reader, bad):
    append(path := tmp_path / "secret-place.csv", f"n,bit\n0,1\n1,0\n{bad}\n2,1\n")
    reader = service_reader(path, BITS, column="bit")
    assert reader.read(9).values.tolist() == [1, 0]
    for _ in range(2):
        with pytest.raises(SampleError, match=r"secret-place\.csv: line 4: ") as caught:
            reader.read(9)
        assert caught.value.public.startswith("line 4: ")
        assert "77" not in caught.value.public and "'y'" not in caught.value.public
    assert not reader.ended


def test_a_log_that_comes_later(tmp_path, service_reader):
    reader = service_reader(path := tmp_path / "a.csv", BITS, **FLAGS)
    assert (indices(reader), reader.waiting) == ([], "the file does not exist yet")
    append(path, "seq,bit,note\n" + lines(range(5)))
    assert (indices(reader), reader.waiting) == (list(range(5)), None)
    assert reader.description.public.startswith("text, column bit, by the counter in seq, ")


@pytest.mark.parametrize("new_header", ["", "bit,seq\n"])
def test_a_rotated_log_inherits_the_header_unless_it_has_one(tmp_path, service_reader, new_header):
    append(path := tmp_path / "a.csv", "seq,bit,note\n" + lines(range(5)))
    reader = service_reader(path, BITS, **FLAGS)
    path.rename(tmp_path / "old")
    append(path, new_header + lines(range(5, 9), "{1},{0}\n" if new_header else "{},{},ok\n"))
    assert (indices(reader), reader.replaced) == (list(range(5)), True)
    successor = reader.successor()
    reader.close()
    assert indices(successor) == list(range(5, 9))
    successor.close()
    restarted = service_reader(path, BITS, inherited=reader.layout, **FLAGS)
    assert indices(restarted) == list(range(5, 9))


def test_a_stored_header_does_not_change_a_file_that_has_one(tmp_path, service_reader):
    append(path := tmp_path / "a.csv", "gain,1\n" * 20 + "seq,bit\n" + lines(range(9), "{},{}\n"))
    reader = service_reader(path, BITS, inherited=Layout(header="seq,bit"), column="bit")
    assert reader.read(99).values.tolist() == [n % 2 for n in range(9)]
    path.write_text(lines(range(1, 10), "{},{}\n"))
    reader = service_reader(path, BITS, inherited=Layout(header="seq,bit"), column="bit")
    assert reader.read(99).values.tolist() == [n % 2 for n in range(1, 10)]


@pytest.mark.parametrize("hole", ["", "\0" * 5000])
def test_a_log_truncated_in_mid_line_loses_both_halves(tmp_path, service_reader, hole):
    append(path := tmp_path / "a.csv", "seq,bit,note\n" + lines(range(5)) + "12")
    reader = service_reader(path, BITS, **FLAGS)
    assert indices(reader) == list(range(5))
    path.write_text(hole + "35,1,ok\n" + lines(range(6, 9)))
    assert (indices(reader), reader.replaced) == ([], True)
    successor = reader.successor()
    assert (indices(successor), len(successor.take_damaged())) == ([6, 7, 8], 1)
    assert len(reader.take_damaged()) == 1
    successor.close()
