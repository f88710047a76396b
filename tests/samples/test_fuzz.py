"""Whatever the bytes, only InputError comes out, and how they are cut up makes no difference."""

import gzip
import io
from itertools import cycle

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from dyadkey.protocol.errors import InputError
from dyadkey.samples import ReadOptions
from dyadkey.samples.pipeline import parse
from dyadkey.samples.reading import Origin, Reading

EXAMPLES = 250


def npy_file():
    np.save(file := io.BytesIO(), np.arange(20, dtype="f4"))
    return file.getvalue()


def rows(template, count):
    return "".join(template.format(n=n, v=n * 7 % 11 - 5) for n in range(count))


SEEDS = [
    ("a.csv", ReadOptions(), rows("{v}\n", 20).encode()),
    ("a", ReadOptions(), ("µV\r\n" + rows("{v},5\r\n", 20)).encode("utf-16")),
    ("a.csv", ReadOptions(column="v"), ("t,v,note\r" + rows('{n},{v},"a,b"\r', 9)).encode()),
    ("a.csv", ReadOptions(column="2"), rows("x\t{v}\t{n}\n", 9).encode()),
    ("a.csv", ReadOptions(index="id"), ("id;v\n" + rows("{n}0;{v}\n", 200)).encode()),
    ("a.txt", ReadOptions(index="id"), ("id v\n" + rows("{n} {v}\n", 200)).encode()),
    ("a.txt", ReadOptions(), (rows("{v};", 250) + "&\r\n" + rows("{v};", 9)).encode()),
    ("a.txt", ReadOptions(column="all"), (rows("{v} ", 4) + "\n").encode() * 3),
    ("a.txt", ReadOptions(column="all"), (rows("{v}, ", 4) + "\n").encode() * 3),
    ("a.txt", ReadOptions(), b"01101001\n" * 3),
    ("a.hex", ReadOptions(), b"20 1A 0x7 \r\r\n" * 4),
    ("a.hex", ReadOptions(), b"00 1a2b" * 700),
    ("a.hex", ReadOptions(), b"0000: 2010 1a23   ..#\n0004: 7c00       |.\n"),
    ("a", ReadOptions(), npy_file()),
    ("a.txt.gz", ReadOptions(), gzip.compress(b"1\n2\n", mtime=0) * 2),
    ("a.bin", ReadOptions(), bytes(range(40))),
]
PUNCTUATION = [
    *"\r\n\t ,;|\"'#&[]-.:_=e0\0\x0c\x1a\x1c\u2212\xa0\u0663",
    "//",
    "nan",
    "#N/A",
    "0x",
    "v",
]
NOISE = st.binary(max_size=3) | st.lists(st.sampled_from(PUNCTUATION), max_size=4).map(
    lambda parts: "".join(parts).encode()
)
SIZES = st.lists(st.integers(1, 9), min_size=1, max_size=4)


def cut(data, sizes):
    stream = io.BytesIO(data)
    for size in cycle(sizes):
        if not (chunk := stream.read(size)):
            return
        yield from [chunk, b""] if size == 1 else [chunk]


def outcome(chunks, name, options):
    try:
        pieces = [piece for piece in parse(iter(chunks), Reading(options, Origin(name))) if piece]
    except InputError as error:
        return str(error)
    values = [value for piece in pieces for value in piece.values.tolist()]
    index = [n for piece in pieces if options.index for n in piece.index.tolist()]
    assert np.isfinite(values).all()
    return values, index


def check(data, sizes, name, options):
    assert outcome(cut(data, sizes), name, options) == outcome([data], name, options)


def test_the_seeds_are_good_files():
    for name, options, data in SEEDS:
        values, _ = outcome([data], name, options)
        assert values


@settings(max_examples=EXAMPLES)
@given(st.sampled_from(SEEDS), SIZES, st.data())
def test_damaged_files(seed, sizes, draws):
    name, options, data = seed
    for _ in range(draws.draw(st.integers(1, 3))):
        start = draws.draw(st.integers(0, len(data)))
        data = data[:start] + draws.draw(NOISE) + data[start + draws.draw(st.integers(0, 3)) :]
    check(data, sizes, name, options)


@settings(max_examples=EXAMPLES)
@given(st.sampled_from(SEEDS), SIZES, st.lists(NOISE, max_size=20).map(b"".join))
def test_noise(seed, sizes, data):
    check(data, sizes, *seed[:2])


@given(st.lists(st.integers(-2, 70) | st.just(1), max_size=9), st.integers(0, 400), SIZES)
def test_counters_that_jump(jumps, start, sizes):
    steps = [1, 1, 2] * 150
    steps[start:start] = [-jump for jump in jumps]
    text = "id,v\n" + "".join(f"{n},{row}\n" for row, n in enumerate(np.cumsum(steps)))
    whole = outcome([text.encode()], "a.csv", ReadOptions(index="id"))
    for scale in (1, 200):
        chunks = cut(text.encode(), [size * scale for size in sizes])
        assert outcome(chunks, "a.csv", ReadOptions(index="id")) == whole
