"""What the values alone show to be wrong with two recordings, before any plan is tried.

Clocks and marks of lost readings are the same on both sides, so they make unrelated recordings
look related. But Eve knows them too.
"""

from dataclasses import replace

import numpy as np

from dyadkey.assess.recordings import Recordings, are_related, columns_of, paired
from dyadkey.assess.slips import Slip, offset, slips
from dyadkey.protocol.types import Array, Mask

TELLING = 256  # samples, from which on a correlation that could give keys would show
_TICKS = 24  # a column that has risen fewer times may have done so by chance
_TOLERATED = 0.1  # the share of the rows that may be out of step
_SLIPS_NAMED = 4


def why_unusable(recordings: Recordings) -> str:
    """The reason for a refusal, or nothing. Ask this first: more of the same would not help."""
    if recordings.samples < TELLING or len(recordings) < 2:
        return ""
    for side, values in _sides(recordings):
        if (values == values[0]).all():
            return f"no correlation: {side}'s samples never change"
    widths = recordings.width, columns_of(recordings.bob).shape[1]
    if widths[0] != widths[1] and len(recordings) < max(widths):
        return (
            f"Alice's rows hold {widths[0]:,} values and Bob's {widths[1]:,}, and there are only "
            f"{len(recordings):,} rows. If a column is one measurement, give --transpose"
        )
    if refusal := why_not_measurements(recordings):
        return refusal
    if marks := loss_marks(recordings):
        shown = " and ".join(dict.fromkeys(map(number, marks.values())))
        return (
            f"the value {shown} seems only to mark a lost reading, and Eve sees which were lost. "
            f"Give {missing_flags(marks)} to drop those rows"
        )
    x, y = paired(recordings)
    found_slips = slips(x, y)
    related = are_related(recordings)
    if found_slips and (not related or _share_out_of_step(found_slips, len(x)) > _TOLERATED):
        return describe_slips(found_slips, recordings.width)
    if not found_slips and (shift := offset(x, y)):
        unit, count = _in_rows(shift, recordings.width)
        return (
            f"the recordings are out of step, as {'Bob' if shift > 0 else 'Alice'}'s has "
            f"{count:,} more {unit} in front. Remove those, or align the rows with --index"
        )
    if not related:
        return (
            "no correlation: Bob's samples say nothing about Alice's, at any shift, and more of "
            "them would not help. Check the columns, and that both measured the same thing at "
            "the same time"
        )
    return ""


def _sides(recordings: Recordings) -> list[tuple[str, Array]]:
    return [("Alice", recordings.alice), ("Bob", recordings.bob)]


def number(value: float) -> str:
    return f"{value:.15g}"


# Clocks, counters and settings.


def why_not_measurements(recordings: Recordings) -> str:
    for (side, values), marked in zip(_sides(recordings), bookkeeping(recordings), strict=True):
        if marked.any():
            place = f"value {marked.argmax() + 1} of {side}'s rows"
            return (
                f"{place if values.ndim == 2 else f'what was read for {side}'} is a clock, a "
                "counter or a setting, which Eve knows too. Name the measurements with --column"
            )
    return ""


def bookkeeping(recordings: Recordings) -> tuple[Mask, Mask]:
    """For each side's columns, whether it counts, or is exactly the peer's where others differ."""
    alice, bob = columns_of(recordings.alice), columns_of(recordings.bob)
    settings = np.zeros(1, np.bool_)
    if alice.shape == bob.shape and len(alice) >= TELLING:
        equal, changes = (alice == bob).mean(axis=0), (alice[1:] != alice[:-1]).mean(axis=0)
        settings = (equal > 0.999) & (changes > 0.1) & (equal.min() < 0.7)
    return clocks(alice) | settings, clocks(bob) | settings


def clocks(values: Array) -> Mask:
    """For each column, whether it hardly ever falls, as only where a counter wraps."""
    columns = columns_of(values)[: 2**16]
    rises = (columns[1:] > columns[:-1]).sum(axis=0)
    falls = (columns[1:] < columns[:-1]).sum(axis=0)
    found: Mask = (rises >= _TICKS) & (rises >= 12 * falls)
    return found


# Marks of lost readings.


def loss_marks(recordings: Recordings) -> dict[str, float]:
    """For each side that has one, the value that stands where a reading is missing."""
    varying = {side: _varying(values) for side, values in _sides(recordings)}
    marks = {side: _odd_value(values) for side, values in varying.items()}
    return {side: mark for side, mark in marks.items() if mark is not None} or _only_link(
        recordings
    )


def missing_flags(marks: dict[str, float]) -> str:
    if len(marks) == 2 and marks["Alice"] == marks["Bob"]:
        return f"--missing {number(marks['Alice'])}"
    return " ".join(f"--{side.lower()}-missing {number(mark)}" for side, mark in marks.items())


def _varying(values: Array) -> Array:
    """Without the columns that never change, such as a radio's unused subcarriers."""
    columns = columns_of(values)
    return columns[:, (columns != columns[0]).any(axis=0)].ravel()


def _odd_value(values: Array) -> float | None:
    """A frequent value that lies far from all others, or towers over its neighbours."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 3:
        return None
    levels = distinct.astype(np.float64)
    frequent = (counts >= max(8, len(values) / 2000)) & (counts < 0.9 * len(values))
    for end in (0, len(levels) - 1):
        others, weights = np.delete(levels, end), np.delete(counts, end)
        spread = float(np.sqrt(np.cov(others, aweights=weights, ddof=0)))
        distances = np.abs(others - levels[end])
        apart = distances.min() >= 3 * np.median(np.diff(others))
        if frequent[end] and apart and 10 * weights[distances <= spread].sum() < counts[end]:
            return float(levels[end])
    top = int(counts.argmax())
    if 8 <= top < len(levels) - 8 and frequent[top] and counts[top] > len(values) / 100:
        near = np.delete(counts[top - 3 : top + 4], 3)
        if counts[top] > 4 * near.max() and near.max() < 2 * near.min() + 8:
            return float(levels[top])
    return None


def _only_link(recordings: Recordings) -> dict[str, float]:
    """A pair of values without whose rows the sides have nothing in common."""
    x, y = recordings.alice, recordings.bob
    if x.ndim > 1 or y.ndim > 1:
        return {}
    distinct, counts = np.unique(x, return_counts=True)
    if len(distinct) < 3 or not are_related(recordings):
        return {}
    for place in {0, len(distinct) - 1, *np.argsort(-counts)[:3].tolist()}:
        here = x == distinct[place]
        partners, together = np.unique(y[here], return_counts=True)
        partner = partners[together.argmax()]
        rest = ~here & (y != partner)
        if together.max() < max(8, here.sum() / 2) or rest.sum() < max(4 * TELLING, len(x) / 2):
            continue
        others = replace(recordings, alice=x[rest], bob=y[rest])
        if np.ptp(others.alice) and np.ptp(others.bob) and not are_related(others):
            return {"Alice": float(distinct[place]), "Bob": float(partner)}
    return {}


# Rows that are out of step.


def describe_slips(found: list[Slip], width: int) -> str:
    def one(slip: Slip) -> str:
        unit, count = _in_rows(slip.after - slip.before, width)
        side = "Alice" if slip.after > slip.before else "Bob"
        unit = unit.removesuffix("s") if count == 1 else unit
        return f"near row {slip.at // width + 1:,} ({side} lacks {count:,} {unit})"

    named = [one(slip) for slip in found[:_SLIPS_NAMED]]
    if len(found) > len(named):
        named.append(f"and {len(found) - len(named):,} more times")
    return (
        f"the rows slip against each other {', '.join(named)}. Log a counter or a time on both "
        "sides, and give it to --index"
    )


def _share_out_of_step(found: list[Slip], samples: int) -> float:
    stops = [*(slip.at for slip in found[1:]), samples]
    later = sum(stop - slip.at for slip, stop in zip(found, stops, strict=True) if slip.after)
    return (later + (found[0].at if found[0].before else 0)) / samples


def _in_rows(samples: int, width: int) -> tuple[str, int]:
    if width > 1 and samples % width == 0:
        return "rows", abs(samples) // width
    return "samples", abs(samples)
