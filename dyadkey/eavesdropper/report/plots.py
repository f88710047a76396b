"""This module draws the four figures that the page shows for each pair."""

from itertools import pairwise

from dyadkey.eavesdropper.report import model as wording
from dyadkey.eavesdropper.report.model import Pair
from dyadkey.eavesdropper.statistics import chance
from dyadkey.pages import Axes, Content, Element, figure, legend, waterfall

_FEW_POINTS = 40  # A curve with no more points than this shows each as a dot.
_TIME_UNITS = ((86400, "days"), (3600, "hours"), (60, "minutes"))


def bit_flow(pair: Pair) -> Element:
    """Draw how the samples' bits divide into losses, charges and keys."""
    ledger, total = pair.recount, pair.samples * pair.sample_bits
    committed, keys = pair.samples_committed * pair.sample_bits, pair.new_keys * pair.key_bits
    charges = ledger.disclosed + ledger.allowance + ledger.safety + ledger.reserve
    parts = [
        ("Mismatched or set aside", total - committed, "lost"),
        ("Predictable, or told by W1 and W2", committed - ledger.credit, "lost"),
        ("Disclosed to check and correct", ledger.disclosed, "public"),
        ("Eve's allowance", ledger.allowance, "public"),
        ("Safety margin", ledger.safety, "kept"),
        ("Reserve of one-time keys", ledger.reserve, "kept"),
        ("Held back for now", ledger.credit - charges - keys, "kept"),
        ("Released as keys", keys, "key"),
    ]
    caption = f"The samples fill {total:,} bits."
    return figure("Where each bit went", caption, waterfall(total, parts))


def key_growth(pair: Pair) -> Element:
    """Draw the released key bits against the samples, beside the theoretical rates."""
    references = wording.references(pair)
    rate = wording.key_rate(pair)
    axes = Axes(pair.samples, pair.samples * max([rate, *(other for _, other in references)]))
    shapes, entries = [], [("key", f"Released: {rate:.3f}")]
    for name, slope in references:
        style = "bound" if name.startswith("Theorem") else "limit"
        shapes.append(axes.line(style, [(0, 0), (pair.samples, pair.samples * slope)]))
        entries.append((style, f"{name}: {slope:.3f}"))
    curve = _curve(axes, "key", [(point.samples, point.key_bits) for point in pair.timeline])
    caption = "Key bits, with bits per sample in the legend."
    if not pair.rates or pair.rates.information is None:
        caption += " I(X;Y) needs a joint table in the plan."
    plot = axes.draw([shapes, curve], axes.round_x_labels(), "samples")
    return figure("Key against samples", caption, plot, legend(entries))


def levels(pair: Pair) -> Element:
    """Draw how often each level occurred, beside how often it was expected."""
    found = pair.levels
    if found is None:
        return figure("Levels", "No confirmed round has a level.")
    axes = Axes(len(found.labels), max(*found.observed, *found.expected))
    shapes = [
        [
            axes.bar("key", at + 0.15, at + 0.85, seen, f"{seen:,} rounds, {due:,.0f} expected"),
            axes.line("expected", [(at + 0.06, due), (at + 0.94, due)]),
        ]
        for at, (seen, due) in enumerate(zip(found.observed, found.expected, strict=True))
    ]
    labels = [(at + 0.5, label) for at, label in enumerate(found.labels)]
    fit = "within chance" if found.p_value > 0.001 else f"unlikely: {chance(found.p_value)}"
    caption = f"{sum(found.observed):,} confirmed rounds. The deviation is {fit}."
    key = legend([("key", "Observed"), ("expected", "Expected under the plan")])
    return figure("Levels", caption, axes.draw(shapes, labels, found.meaning), key)


def mismatches(pair: Pair) -> Element:
    """Draw the share of rounds or frames that were dropped, over time."""
    title = "Mismatch rate over time"
    if not pair.rounds:
        return figure(title, "No round was discussed.")
    start = pair.timeline[0].time
    rates = [
        (max(0.0, (b.time - start).total_seconds()), (b.failed - a.failed) / (b.rounds - a.rounds))
        for a, b in pairwise(pair.timeline)
        if b.rounds > a.rounds
    ]
    span = max(seconds for seconds, _ in rates)
    size, unit = _time_unit(span)
    axes = Axes(span / size, max(0.01, *(rate for _, rate in rates)))
    curve = _curve(axes, "public", [(seconds / size, rate) for seconds, rate in rates])
    x_title = f"{unit} since {start:%Y-%m-%d %H:%M:%S} UTC"
    plot = axes.draw(curve, axes.round_x_labels(), x_title, lambda rate: f"{100 * rate:.3g}%")
    caption = f"{pair.failed_rounds:,} of {pair.rounds:,} rounds or frames were dropped."
    return figure(title, caption, plot)


def _time_unit(span: float) -> tuple[int, str]:
    """Return the seconds and the name of the largest unit that fits three times into `span`."""
    for seconds, name in _TIME_UNITS:
        if span >= 3 * seconds:
            return seconds, name
    return 1, "seconds"


def _curve(axes: Axes, style: str, points: list[tuple[float, float]]) -> Content:
    dots = [axes.dot(style, *point) for point in points] if len(points) <= _FEW_POINTS else []
    return [axes.line(style, points), dots]
