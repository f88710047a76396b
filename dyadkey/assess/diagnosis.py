"""These checks find what the values alone show to be wrong, before any plan is tried.

Clocks and placeholders for lost readings are the same on both sides, so they make unrelated
recordings look related. But Eve knows them too.
"""

from dataclasses import replace

import numpy as np

from dyadkey.assess.recordings import Recordings, are_related, columns_of, paired
from dyadkey.assess.slips import Slip, offset, slips
from dyadkey.protocol.types import Array, Mask

SAMPLES_TO_DIAGNOSE = 256  # With so many samples, any correlation that could give keys shows.
_LEAST_RISES = 24  # A column that has risen fewer times may have done so by chance.
_TOLERATED = 0.1  # This share of the rows may be out of step.
_SLIPS_NAMED = 4


def why_unusable(recordings: Recordings) -> str:
    """Return why no plan can suit the recordings, or an empty string.

    Ask this before asking for more data, since more of the same would not help.
    """
    if recordings.samples < SAMPLES_TO_DIAGNOSE or len(recordings) < 2:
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
    if placeholders := loss_placeholders(recordings):
        shown = " and ".join(dict.fromkeys(map(number, placeholders.values())))
        return (
            f"the value {shown} seems only to mark a lost reading, and Eve sees which were lost. "
            f"Give {missing_flags(placeholders)} to drop those rows"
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
    """Format a value as the user would type it after a flag."""
    return f"{value:.15g}"


# Clocks, counters and settings.


def why_not_measurements(recordings: Recordings) -> str:
    """Return a refusal if a column is a clock, a counter or a setting, or else an empty string."""
    for (side, values), flagged in zip(
        _sides(recordings), bookkeeping_columns(recordings), strict=True
    ):
        if flagged.any():
            place = f"value {flagged.argmax() + 1} of {side}'s rows"
            return (
                f"{place if values.ndim == 2 else f'what was read for {side}'} is a clock, a "
                "counter or a setting, which Eve knows too. Name the measurements with --column"
            )
    return ""


def bookkeeping_columns(recordings: Recordings) -> tuple[Mask, Mask]:
    """Return, for Alice and for Bob, which columns are clocks, counters or settings.

    A setting is a changing column that equals the peer's while another column differs.
    """
    alice, bob = columns_of(recordings.alice), columns_of(recordings.bob)
    settings = np.zeros(1, np.bool_)
    if alice.shape == bob.shape and len(alice) >= SAMPLES_TO_DIAGNOSE:
        equal, changes = (alice == bob).mean(axis=0), (alice[1:] != alice[:-1]).mean(axis=0)
        settings = (equal > 0.999) & (changes > 0.1) & (equal.min() < 0.7)
    return clocks(alice) | settings, clocks(bob) | settings


def clocks(values: Array) -> Mask:
    """Return which columns rise and hardly ever fall, as a counter falls only where it wraps."""
    columns = columns_of(values)[: 2**16]
    rises = (columns[1:] > columns[:-1]).sum(axis=0)
    falls = (columns[1:] < columns[:-1]).sum(axis=0)
    found: Mask = (rises >= _LEAST_RISES) & (rises >= 12 * falls)
    return found


# Placeholders for lost readings.


def loss_placeholders(recordings: Recordings) -> dict[str, float]:
    """Return the value that stands for a lost reading, for each side that has one."""
    varying = {side: _varying(values) for side, values in _sides(recordings)}
    placeholders = {side: _outlying_value(values) for side, values in varying.items()}
    found = {side: value for side, value in placeholders.items() if value is not None}
    return found or _sole_shared_pair(recordings)


def missing_flags(placeholders: dict[str, float]) -> str:
    """Return the flags that drop the rows with these placeholders."""
    if len(placeholders) == 2 and placeholders["Alice"] == placeholders["Bob"]:
        return f"--missing {number(placeholders['Alice'])}"
    return " ".join(
        f"--{side.lower()}-missing {number(value)}" for side, value in placeholders.items()
    )


def _varying(values: Array) -> Array:
    """Return the values of all columns that change. A radio's unused subcarriers never do."""
    columns = columns_of(values)
    return columns[:, (columns != columns[0]).any(axis=0)].ravel()


def _outlying_value(values: Array) -> float | None:
    """Return any frequent value that lies far from all others or towers over its neighbours."""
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


def _sole_shared_pair(recordings: Recordings) -> dict[str, float]:
    """Return each side's value of a pair without whose rows the sides are unrelated, if any."""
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
        if together.max() < max(8, here.sum() / 2) or rest.sum() < max(
            4 * SAMPLES_TO_DIAGNOSE, len(x) / 2
        ):
            continue
        others = replace(recordings, alice=x[rest], bob=y[rest])
        if np.ptp(others.alice) and np.ptp(others.bob) and not are_related(others):
            return {"Alice": float(distinct[place]), "Bob": float(partner)}
    return {}


# Rows that are out of step.


def describe_slips(found: list[Slip], width: int) -> str:
    """Tell the user where the rows slip, and what to do about it."""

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
    """Return the share of the samples at which the shift is not zero."""
    stops = [*(slip.at for slip in found[1:]), samples]
    later = sum(stop - slip.at for slip, stop in zip(found, stops, strict=True) if slip.after)
    return (later + (found[0].at if found[0].before else 0)) / samples


def _in_rows(samples: int, width: int) -> tuple[str, int]:
    """Return a unit and a size for this shift. The unit is rows if it is whole wide rows."""
    if width > 1 and samples % width == 0:
        return "rows", abs(samples) // width
    return "samples", abs(samples)
