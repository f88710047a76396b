import gzip

import numpy as np
import pytest

from dyadkey.samples.sources import checkpoints, streams

STRIDE = 2**12
VALUES = np.random.default_rng(1).integers(-200, 200, 12_000)


@pytest.fixture(autouse=True)
def small_strides(monkeypatch):
    monkeypatch.setattr(checkpoints, "STRIDE", STRIDE)
    monkeypatch.setattr(checkpoints, "CHUNK", STRIDE // 4)
    monkeypatch.setattr(streams, "CHUNK", STRIDE // 4)


def lines(template, header=""):
    return (header + "".join(template.format(*row) for row in enumerate(VALUES))).encode()


FILES = {
    "a.txt": (lines("{1}\n"), {}),
    "a.csv": (lines("{},{}\r\n\r\n", "seq,v\r\n"), {"index": "seq"}),
    "quoted.csv": (lines('{1},"two\nlines"\n', "v,note\n"), {"column": "v"}),
    "a.log": (lines("noise {0}\nrow,{1}\n"), {"where": ("1=row",)}),
    "a.jsonl": (lines('{{"v": {1}}}\n'), {}),
    "runs.txt": (lines("{1}" + ";0" * 17 + "\n")[:200_000], {"iq": True}),
    "pairs.txt": (lines("{1}\n"), {"iq": True}),
    "a.hex": (VALUES.astype("i2").tobytes().hex("\n", 7).encode(), {"word": "int16"}),
    "a.dat": (VALUES.astype("i4").tobytes(), {"word": "int32"}),
    "a.bin": (VALUES.astype("i2").tobytes(), {"format": "bits"}),
}


def read_all(reader):
    parts = []
    while len(rows := reader.read(10**6)):
        parts += rows.values.tolist()
    return parts


@pytest.mark.parametrize("name", FILES)
def test_a_restart_goes_on_without_reading_what_lies_between(
    tmp_path, service_reader, monkeypatch, name
):
    data, flags = FILES[name]
    (path := tmp_path / name).write_bytes(data)
    first = service_reader(path, **flags)
    values = read_all(first)
    checkpoint = first.checkpoint(len(values) * 9 // 10)
    assert checkpoint.offset % STRIDE == 0 and checkpoint.row > len(values) // 2

    second, read = service_reader(path, **flags), []
    second.read(10)
    original = streams.File.read
    monkeypatch.setattr(streams.File, "read", lambda file: read.append(original(file)) or read[-1])
    assert second.resume(checkpoint) and second.position == checkpoint.row
    assert read_all(second) == values[checkpoint.row :]
    assert sum(map(len, read)) < len(data) - checkpoint.offset + 1.5 * STRIDE
    assert second.checkpoint(len(values)) == first.checkpoint(len(values))


def test_lines_and_damaged_rows_are_still_counted_from_the_start(tmp_path, service_reader):
    data = lines("{},{}\n", "seq,v\n").replace(b"\n5000,", b"\n5#00x,") + b"x,y\n"
    (path := tmp_path / "a.csv").write_bytes(data.replace(b"5#00x", b"x"))
    read_all(first := service_reader(path, index="seq"))
    (second := service_reader(path, index="seq")).read(10)
    assert second.resume(first.checkpoint(11_000))
    read_all(second)
    assert (second.skipped, second.last_skip[:11]) == (2, "line 12002:")


@pytest.mark.parametrize("change", ["line ends", "a comment", "another file", "flags", "shorter"])
def test_a_checkpoint_of_another_file_is_refused(tmp_path, service_reader, change):
    (path := tmp_path / "a.txt").write_bytes(data := lines("{1}\n"))
    read_all(first := service_reader(path))
    edited = {
        "line ends": data.replace(b"\n", b"\r\n"),
        "a comment": data[:999] + data[999:].replace(b"\n", b"\n# moved the mast\n", 1),
        "shorter": data[: 2 * STRIDE],
    }
    if change == "another file":
        path.rename(tmp_path / "old")
    path.write_bytes(edited.get(change, data))
    second = service_reader(path, missing="999" if change == "flags" else None)
    second.read(10)
    assert not second.resume(first.checkpoint(11_000))
    assert second.read(5).values.tolist() == VALUES[10:15].tolist()


@pytest.mark.parametrize(
    "data", [gzip.compress(lines("{1}\n"), 0), lines("{1}\n").decode().encode("utf-16")], ids=len
)
def test_no_checkpoint_where_bytes_are_not_lines(tmp_path, service_reader, data):
    (path := tmp_path / "a.txt").write_bytes(data)
    assert read_all(reader := service_reader(path)) == VALUES.tolist()
    assert reader.checkpoint(len(VALUES)) is None


def test_a_checkpoint_depends_on_no_digit_of_a_spent_value(tmp_path, service_reader):
    found = []
    for digits in VALUES % 2, VALUES % 10:
        (path := tmp_path / "a.txt").write_text("1\n" * 64 + "".join(f"{n}\n" for n in digits))
        read_all(reader := service_reader(path))
        found.append(reader.checkpoint(11_000))
    assert found[0] == found[1] is not None


@pytest.mark.parametrize("flags", [{"index": "seq"}, {"column": "v"}])
def test_from_the_end(tmp_path, service_reader, flags):
    (path := tmp_path / "a.csv").write_bytes(lines("{},{}\n", "seq,v\n"))
    reader, passed = service_reader(path, **flags), 0
    while reader.backlog:
        passed += len(reader.read(100))
    assert reader.position == passed == len(VALUES)
    with path.open("a") as log:
        log.write("12000,7\n")
    assert read_all(reader) == [7]
