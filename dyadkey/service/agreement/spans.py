"""How the rows that both sides have are divided into blocks, and samples that are set aside."""

from collections.abc import Sequence
from dataclasses import dataclass

from dyadkey.protocol.health.repeats import LONGEST_MARK, MARK_SPACING
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.types import Array
from dyadkey.protocol.wire.offers import Meeting, Offer


@dataclass(frozen=True)
class Span:
    """Of the symbols that the shared rows give, `samples` are discussed, skipping those `aside`."""

    recording: int
    rows: int  # that this side spends
    samples: int
    spent: int  # those and all others
    aside: list[slice]
    marks: list[slice]  # these are aside, or follow the last block
    next_mark: int
    mark_spacing: int
    shared: "Array | None" = None  # which of this side's rows, unless it is all
    ticks: "Array | None" = None  # of all those rows
    meeting: Meeting | None = None


def lay_out(
    recording: int,
    rows: int,
    offers: Sequence[Offer],
    plan: Plan,
    most: int,
    last: bool,
    references: Sequence[tuple[int, int]] = (),
) -> Span:
    """At most `most` samples of so many shared rows, which may be the `last` of a file."""
    group_rows, group_symbols = offers[0].group_rows, offers[0].group_symbols
    symbols = rows // group_rows * group_symbols
    due = min(offer.next_mark for offer in offers)
    length = min(max(offer.mark_length for offer in offers), LONGEST_MARK)
    spacing = MARK_SPACING * length
    marks = [
        slice(max(0, min(at, symbols - length)), min(at + length, symbols))
        for at in range(due, symbols, spacing)
    ]
    of_references = [
        slice(start // group_rows * group_symbols, -(-stop // group_rows) * group_symbols)
        for start, stop in references
    ]
    aside = _disjoint([*marks, *of_references], symbols)
    free = symbols - sum(part.stop - part.start for part in aside)
    samples = _whole_blocks(min(free, most), plan)
    last = last and free - samples < plan.block
    # A copy whose start is cut off still holds the end, so that gets a mark where it costs little.
    closing = last and not plan.static
    shorter = _whole_blocks(free - length, plan)
    if closing and samples - shorter <= samples // MARK_SPACING:
        samples = shorter

    spent = samples
    for part in aside:
        if part.start <= spent or not samples:
            spent = spent + part.stop - part.start if samples else part.stop
    aside = [part for part in aside if part.stop <= spent and samples]
    marks = [mark for mark in marks if mark.stop <= spent]
    due += len(marks) * spacing
    if closing and spent + length <= symbols:
        marks.append(slice(spent, spent := spent + length))
        due = spent + spacing
    if last:
        spent = max(spent, _whole_blocks(symbols, plan))
    elif symbols - spent <= symbols >> 12:  # not worth joining to the next rows
        spent = symbols
    rows = -(-spent // group_symbols) * group_rows
    return Span(recording, rows, samples, spent, aside, marks, max(0, due - spent), spacing)


def _disjoint(parts: list[slice], symbols: int) -> list[slice]:
    disjoint: list[slice] = []
    for part in sorted(parts, key=lambda part: part.start):
        start, stop = max(part.start, disjoint[-1].stop if disjoint else 0), min(part.stop, symbols)
        if start < stop:
            disjoint.append(slice(start, stop))
    return disjoint


def _whole_blocks(samples: int, plan: Plan) -> int:
    return samples - samples % plan.block
