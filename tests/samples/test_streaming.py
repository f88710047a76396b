import gzip
import os
import subprocess
import sys
from contextlib import ExitStack, closing

import pytest

from dyadkey.protocol.errors import InputError
from dyadkey.samples.options import ReadOptions
from dyadkey.samples.reader import SampleReader
from dyadkey.samples.symbols import Symbols


@pytest.fixture
def open_reader():
    with ExitStack() as stack:
        yield lambda path, follow=True, **options: stack.enter_context(
            closing(SampleReader(path, ReadOptions(**options), Symbols(100, None), follow))
        )


def append(path, data):
    with path.open("ab") as file:
        file.write(data)


def read(reader, limit=1000):
    return reader.read(limit).values.tolist()


def test_a_file_ends_with_the_first_empty_read(tmp_path, open_reader):
    append(path := tmp_path / "a.txt", b"1\n2\n3")
    reader = open_reader(path, follow=False)
    assert reader.progress == 0
    assert (read(reader, 2), reader.ended) == ([1, 2], False)
    assert (read(reader, 2), reader.progress) == ([3], 1)
    assert (read(reader), reader.ended) == ([], True)


def test_a_followed_file_waits_for_whole_lines(tmp_path, open_reader):
    append(path := tmp_path / "a.csv", b"")
    reader = open_reader(path, column="v")
    for data, expected in [(b"", []), (b"t,v", []), (b"\r\n0,1", []), (b"2\r", [12]), (b"\n", [])]:
        append(path, data)
        assert read(reader) == expected
    assert not reader.ended and not reader.replaced


def test_a_followed_run_waits_only_for_whole_tokens(tmp_path, open_reader):
    append(path := tmp_path / "a.txt", b"1;" * 300 + b"2")
    reader = open_reader(path)
    assert read(reader) == [1] * 300
    append(path, b"3;")
    assert read(reader) == [23]
    append(path, b";4;")
    for _ in range(2):  # an error is never followed by more samples
        with pytest.raises(InputError, match="line 1: a value is missing"):
            read(reader)


def test_a_followed_gzip_file(tmp_path, open_reader):
    packed = gzip.compress(b"1\n2\n") + gzip.compress(b"3\n")
    append(path := tmp_path / "a.txt.gz", b"")
    reader = open_reader(path)
    values = []
    for byte in packed:
        append(path, bytes([byte]))
        values += read(reader)
    assert values == [1, 2, 3]


def test_a_rotated_file_is_read_to_its_end(tmp_path, open_reader):
    append(path := tmp_path / "a.txt", b"1\n")
    reader = open_reader(path)
    old = path.rename(tmp_path / "old")
    assert (read(reader), reader.replaced) == ([1], False)
    append(old, b"2\n3\n")
    append(path, b"9\n")
    assert (read(reader, 1), reader.replaced) == ([2], False)
    assert (read(reader), reader.replaced) == ([3], False)
    assert (read(reader), reader.replaced, reader.ended) == ([], True, False)


@pytest.mark.parametrize("content", [b"", b"7\n8\n9\n"])
def test_a_truncated_file_is_replaced_even_if_it_has_grown_again(tmp_path, open_reader, content):
    append(path := tmp_path / "a.txt", b"1\n2\n")
    reader = open_reader(path)
    assert read(reader) == [1, 2]
    path.write_bytes(content)
    assert (read(reader), reader.replaced) == ([], True)


def test_a_fifo_waits_for_its_writer_and_ends_with_it(tmp_path, open_reader):
    os.mkfifo(path := tmp_path / "fifo")
    reader = open_reader(path, follow=False, format="bytes")
    assert (read(reader), reader.ended, reader.progress) == ([], False, None)
    with path.open("wb", 0) as writer:
        writer.write(b"\1\2")
        assert (read(reader), reader.ended) == ([1, 2], False)
    assert (read(reader), reader.ended) == ([], True)


def test_standard_input_without_numba():
    code = (
        "import pathlib, sys; from dyadkey.samples.reader import ReadOptions, read_recording;"
        "rows = read_recording(pathlib.Path('-'), ReadOptions());"
        "print(rows.values.sum(), 'numba' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", code], input=b"2\n" * 600_000)
    assert output == b"1200000 False\n"


def test_what_cannot_be_opened(tmp_path, open_reader):
    with pytest.raises(InputError, match="absent: no such file"):
        open_reader(tmp_path / "absent", follow=False)
    with pytest.raises(InputError, match="this is a folder"):
        open_reader(tmp_path)
