import gzip
import io
import tracemalloc
from contextlib import closing

import numpy as np
import pytest

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.measurement import quantise
from dyadkey.samples.options import ReadOptions
from dyadkey.samples.reader import SampleReader, read_recording
from dyadkey.samples.symbols import Symbols
from tests.support.reading import available

DATA = np.random.default_rng(1).bytes(300_000)
BYTES = np.frombuffer(DATA, np.uint8)


@pytest.fixture
def read(tmp_path):
    def read(name, data, symbols=None, limit=2**24, **options):
        (path := tmp_path / name).write_bytes(data)
        if symbols is None:
            return read_recording(path, ReadOptions(**options), limit).values
        with closing(SampleReader(path, ReadOptions(**options), symbols, False)) as reader:
            return available(reader).values

    return read


def saved(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def test_the_alphabet_decides_between_bits_and_bytes(read):
    assert read("a.bin", b"\x81\x02").tolist() == [1, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 1, 0]
    assert np.array_equal(read("a", DATA, Symbols(2, None)), np.unpackbits(BYTES))
    assert np.array_equal(read("a.bin", DATA, Symbols(256, None)), BYTES)
    assert np.array_equal(read("a.bin", DATA, Symbols(2, (128.0,))), BYTES)


def test_content_decides_where_the_name_does_not(read):
    assert read("a", b"3\n4\n").tolist() == [3, 4]
    assert read("a.csv", gzip.compress(saved([3, 4]))).tolist() == [3, 4]
    assert np.array_equal(read("a", DATA.hex().encode()), np.unpackbits(BYTES))


def test_gzip_members_follow_each_other(read):
    packed = gzip.compress(DATA) + gzip.compress(bytes(2**18)) + gzip.compress(b"x") + bytes(9)
    values = read("a.bin.gz", packed, Symbols(256, None))
    assert values.tobytes() == DATA + bytes(2**18) + b"x"


def test_a_gzip_bomb_is_unpacked_only_as_far_as_it_is_read(read):
    bomb = gzip.compress(bytes(2**24)) * 8
    tracemalloc.start()
    try:
        assert len(read("a.bin.gz", bomb, limit=1000)) == 1000
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("dtype", ["i1", ">i2", "<u4", "u8", "f2", ">f4", "f8", "?"])
@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1)])
def test_npy(read, dtype, shape):
    array = BYTES[:50_000].astype(dtype)
    assert np.array_equal(read("a.npy", saved(array.reshape(shape))), array)


@pytest.mark.parametrize("edges", [(-1.0, 0.1, 7.0), tuple(range(0, 200, 2))])
@pytest.mark.parametrize("dtype", ["u1", "i2", "f4"])
def test_a_symbol_counts_the_edges_at_or_below_the_value(edges, dtype):
    values = (np.arange(2500) / 10).astype(dtype)
    symbols = quantise(values, edges)
    assert symbols.dtype == np.uint8
    assert symbols.tolist() == [sum(edge <= value for edge in edges) for value in values.tolist()]


def test_wide_alphabets(read):
    symbols = read("a.npy", saved([0, 65535]), Symbols(65536, None))
    assert (symbols.dtype, symbols.tolist()) == (np.uint32, [0, 65535])


ERRORS = {
    "sample 300001: 4 is outside the plan's alphabet": ("a.bin", bytes(300_000) + b"\4"),
    "line 3: -1 is outside the plan's alphabet": ("a.txt", b"0\n\n-1\n"),
    "line 2: 0.5 is outside the plan's alphabet": ("a.txt", b"0\n0.5\n"),
    "named as binary, but it looks like text: give --format": ("a.bin", b"0\n1\n" * 9),
    "this could be text or binary: give --format": ("a", b"ABCDEFGH"),
    "this is a zip archive": ("a.xlsx", b"PK\3\4" + bytes(9)),
    "the gzip data is cut short": ("a.gz", gzip.compress(bytes(999))[:-3]),
    "the gzip data is damaged": ("a.gz", gzip.compress(bytes(999))[:-8] + bytes(8)),
    "the array is cut short, at 2 of 3": ("a.npy", saved([1, 2, 3])[:-1]),
    "more data follows": ("a.npy", saved([1]) * 2),
    "the array holds object": ("a.npy", saved(np.array([{}]))),
    "sample 2: nan is not a measurement": ("a.npy", saved([1, np.nan])),
    "the .npy header is damaged": ("a.npy", saved([1]).replace(b"}", b"(")),
    "this is not a .npy file": ("a.npy", bytes(99)),
}


@pytest.mark.parametrize("message", ERRORS)
def test_errors(read, message):
    name, data = ERRORS[message]
    with pytest.raises(InputError, match=f"{name}: {message}"):
        read(name, data, Symbols(4, None))


def test_one_bit_a_byte_is_not_taken_for_packed_bits(read):
    data = (BYTES & 1).tobytes()
    with pytest.raises(InputError, match="give --format bytes"):
        read("a.bin", data)
    assert np.array_equal(read("a.bin", data, format="bytes"), BYTES & 1)


def test_columns_are_for_tables_and_arrays(read):
    with pytest.raises(InputError, match="are for tables and arrays"):
        read("a.hex", b"00", column="x")


def test_a_fault_past_the_limit_does_not_matter(read):
    assert read("a.txt", b"1\n2\nx\n", limit=2).tolist() == [1, 2]
