"""How a stretch is divided: nothing that is set aside is discussed, and little is wasted."""

from random import Random
from types import SimpleNamespace

import numpy as np
import pytest

from dyadkey.protocol.health.repeats import LONGEST_REFERENCE, REFERENCE_SPACING
from dyadkey.service.intake.spans import Span, buffer_capacity, lay_out, least_rows, whole_units


def sizes(**fields):
    """Return as much of a plan as the spans look at."""
    usual = {"block": 10, "scheme": "common", "reconciles": False, "static": False}
    return SimpleNamespace(**usual | fields)


def offer(since=0, length=4, group=(1, 1), width=1):
    return SimpleNamespace(
        width=width,
        since_reference=since,
        reference_length=length,
        group_rows=group[0],
        group_symbols=group[1],
    )


def mask_of(parts, size):
    mask = np.zeros(size, bool)
    for part in parts:
        mask[part] = True
    return mask


def random_ranges(random, rows):
    starts = [random.randrange(rows + 9) for _ in range(random.randrange(5))]
    return [(start, start + random.randrange(40)) for start in starts]


@pytest.mark.parametrize("scheme", ["common", "hashed"])
def test_nothing_that_is_set_aside_is_discussed(scheme):
    random = Random(scheme)
    for _ in range(150):
        plan = sizes(scheme=scheme, block=random.choice([1, 4, 10]), static=random.random() < 0.2)
        group = group_rows, group_symbols = random.choice([(1, 1), (1, 1), (1, 3), (4, 1), (2, 3)])
        rows, most = random.randrange(1, random.choice([60, 3000])), random.choice([50, 10**6])
        offers = [offer(random.randrange(1100), random.randint(1, 4), group) for _ in range(2)]
        wanted, last, cursor = (
            random_ranges(random, rows),
            random.random() < 0.3,
            random.randrange(99),
        )
        span = lay_out(rows, wanted, offers, plan, most, last, cursor)
        assert span == lay_out(rows, wanted[::-1], offers[::-1], plan, most, last, cursor)

        symbols = rows // group_rows * group_symbols
        discussed = np.flatnonzero(~mask_of(span.aside, symbols))[: span.samples]
        assert len(discussed) == span.samples <= most and span.samples % plan.block == 0
        assert (discussed < span.spent).all() and span.spent <= symbols
        assert span.rows == -(-span.spent // group_symbols) * group_rows
        unwanted = mask_of([slice(*part) for part in wanted], rows)[: rows - rows % group_rows]
        assert not unwanted.reshape(-1, group_rows)[discussed // group_symbols].any()
        assert not mask_of(span.references, symbols)[discussed].any()
        assert all(part.start < part.stop <= span.spent for part in span.references + span.aside)
        if scheme == "hashed" and group == (1, 1):  # blocks lie as the source's frames do
            blocks = (cursor + discussed.reshape(-1, plan.block)) % plan.block
            assert (blocks == np.arange(plan.block)).all()


def laid_out(rows, wanted=(), since=0, most=10**6, last=False, cursor=None, group=(1, 1), **plan):
    """Return the figures of a span whose reference samples take 4 of every 1,024."""
    offers = [offer(since, 4, group), offer(0, 1, group)]
    at = () if cursor is None else (cursor,)
    span = lay_out(rows, wanted, offers, sizes(**plan), most, last, *at)
    aside, references = (
        [(p.start, p.stop) for p in each] for each in (span.aside, span.references)
    )
    return span.rows, span.samples, span.spent, aside, references, span.since_reference


HASHED = {"scheme": "hashed"}
FIGURES = {
    # rows, samples, spent, aside, references, and the samples since the last reference
    "whole blocks": ({"rows": 105, "since": 7}, (100, 100, 100, [], [], 107)),
    "at most": ({"rows": 105, "most": 59}, (50, 50, 50, [], [], 50)),
    "a wanted range": ({"rows": 105, "wanted": [(0, 4)]}, (104, 100, 104, [(0, 4)], [(0, 4)], 104)),
    "too short for a reference": ({"rows": 30, "wanted": [(5, 8)]}, (23, 20, 23, [(5, 8)], [], 23)),
    "ranges that touch": (
        {"rows": 30, "wanted": [(7, 9), (5, 7), (6, 7), (12, 12), (30, 40)]},
        (24, 20, 24, [(5, 9)], [(5, 9)], 24),
    ),
    "a range right after": (
        {"rows": 30, "wanted": [(20, 25)]},
        (25, 20, 25, [(20, 25)], [(20, 25)], 25),
    ),
    "a range further on": ({"rows": 30, "wanted": [(21, 26)]}, (20, 20, 20, [], [], 20)),
    "no samples": ({"rows": 12, "wanted": [(1, 6)]}, (6, 0, 6, [], [(1, 6)], 6)),
    "nothing at all": ({"rows": 9}, (0, 0, 0, [], [], 0)),
    "regular ones": (
        {"rows": 1100, "since": 1000},
        (1098, 1090, 1098, [(24, 28), (1048, 1052)], [(24, 28), (1048, 1052)], 50),
    ),
    "a regular one just fits": (
        {"rows": 24, "since": 1004},
        (24, 20, 24, [(20, 24)], [(20, 24)], 4),
    ),
    "a regular one does not fit": ({"rows": 22, "since": 1005}, (20, 20, 20, [], [], 1024)),
    "an overdue one is cut short": ({"rows": 3, "since": 5000}, (3, 0, 3, [], [(0, 3)], 3)),
    "a regular one comes later": (
        {"rows": 99, "since": 1000, "most": 20},
        (20, 20, 20, [], [], 1020),
    ),
    "the end of a file": ({"rows": 104, "last": True}, (104, 100, 104, [], [(100, 104)], 4)),
    "its end is too dear": ({"rows": 103, "last": True}, (100, 100, 100, [], [], 100)),
    "its end is just too dear": (
        {"rows": 254, "block": 2, "last": True},
        (254, 254, 254, [], [], 254),
    ),
    "its end is worth a block": (
        {"rows": 512, "block": 4, "last": True},
        (512, 508, 512, [], [(508, 512)], 4),
    ),
    "its end is not worth a block": (
        {"rows": 508, "block": 4, "last": True},
        (508, 508, 508, [], [], 508),
    ),
    "its end is not reached": (
        {"rows": 110, "most": 100, "last": True},
        (100, 100, 100, [], [], 100),
    ),
    "a static file's rest": (
        {"rows": 101, "wanted": [(0, 3)], "last": True, "static": True},
        (100, 90, 100, [(0, 3)], [], 100),
    ),
    "groups": (
        {"rows": 41, "wanted": [(3, 5)], "group": (2, 3)},
        (38, 50, 56, [(3, 9)], [(3, 9)], 56),
    ),
    "frames": (
        {"rows": 60, "wanted": [(18, 20)], "cursor": 3} | HASHED,
        (57, 40, 57, [(0, 7), (17, 27)], [(17, 27)], 57),
    ),
    "an empty range": ({"rows": 20, "wanted": [(5, 5)]} | HASHED, (20, 20, 20, [], [], 20)),
    "frames from the start": ({"rows": 20} | HASHED, (20, 20, 20, [], [], 20)),
    "a regular frame": (
        {"rows": 60, "since": 2550, "cursor": 3} | HASHED,
        (57, 40, 57, [(0, 7), (17, 27)], [(17, 27)], 40),
    ),
    "groups have no frames": (
        {"rows": 40, "cursor": 3, "group": (2, 2)} | HASHED,
        (40, 40, 40, [], [], 40),
    ),
    "nor has reconciliation": (
        {"rows": 20, "cursor": 3, "reconciles": True} | HASHED,
        (20, 20, 20, [], [], 20),
    ),
}


def test_the_figures_of_some_spans():
    found = {name: laid_out(**arguments) for name, (arguments, _) in FIGURES.items()}
    assert found == {name: figures for name, (_, figures) in FIGURES.items()}


@pytest.mark.parametrize(
    ("scheme", "rows", "spent"),
    [("common", 8002, 8000), ("common", 8001, 8001), ("hashed", 8001, 8000)],
)
def test_a_tiny_rest_is_spent_unless_blocks_must_stay_in_line(scheme, rows, spent):
    offers = [offer(length=10**6)] * 2
    span = lay_out(rows, [], offers, sizes(scheme=scheme, block=8), 10**6, False)
    assert span == Span(spent, 8000, spent, [], [], spent, REFERENCE_SPACING * LONGEST_REFERENCE)


def test_whole_units_are_counted_beside_what_is_set_aside():
    random = Random(1)
    for _ in range(100):
        rows, unit = random.randrange(1, 150), random.randint(1, 30)
        wanted = random_ranges(random, rows)
        free = np.flatnonzero(~mask_of([slice(*part) for part in wanted], rows))
        count = len(free) - len(free) % unit
        assert whole_units(rows, unit, wanted) == (free[count - 1] + 1 if count else 0)


@pytest.mark.parametrize(
    ("batch", "least", "quantiser", "width", "listed", "rows"),
    [
        (2**24, 1000, None, 8, False, 2**23),
        (2**24, 1000, "any", 7, False, 2**22 // 7),
        (2**24, 1000, None, 1, True, 2**20),
        (2**18, 1000, None, 1, True, 2**17),
        (2**24, 2**19, None, 1, True, 2**21),
        (2**24, 2**23, "any", 4, False, 2**22),
        (1000, 1000, None, 3, False, 21_846),
    ],
)
def test_how_many_rows_may_wait(batch, least, quantiser, width, listed, rows):
    plan = sizes(batch=batch, min_batch=least, quantiser=quantiser)
    capacity = buffer_capacity(plan, offer(group=(2, 4)), width, listed)
    assert capacity == rows and isinstance(capacity, int)


def test_the_fewest_rows_are_whole_groups():
    assert least_rows(sizes(min_batch=10), offer(group=(5, 3))) == 20


@pytest.mark.parametrize(
    ("group", "width", "since", "expected"),
    [
        ((1, 2), 64, 0, [(1536, 1542), (3072, 3078)]),
        ((1, 2), 64, 1001, [(536, 542), (2072, 2078), (3608, 3614)]),
        ((1, 2), 64, 614, [(922, 928), (2458, 2464), (3994, 4000)]),
        ((1, 2), 64, 612, [(924, 930), (2460, 2466)]),
        ((16, 1), 1, 0, [(3072, 3084)]),
        ((16, 1), 1, 2155, [(917, 929)]),
        ((2, 1), 1, 24_000, [(576, 672)]),
        ((1, 64), 64, 0, []),
    ],
)
def test_under_a_transform_reference_samples_lie_49_152_values_apart(group, width, since, expected):
    offers = [offer(since, 96, group, width), offer(0, 96, group, 2 * width)]
    rows = 4000 // group[1] * group[0]
    span = lay_out(rows, [], offers, sizes(block=1), 10**6, False)
    assert span.aside == span.references == [slice(*part) for part in expected]


@pytest.mark.parametrize(("scheme", "group"), [("common", (1, 1)), ("hashed", (16, 1))])
def test_no_short_references_without_a_transform_or_between_whole_blocks(scheme, group):
    offers = [offer(0, 250, group)] * 2
    assert not lay_out(60_000 * group[0], [], offers, sizes(scheme=scheme), 10**6, False).aside
