"""What the values alone show to be wrong with two recordings, before any plan is tried."""

from dyadkey.assess.alignment import shifts, slips
from dyadkey.assess.recordings import Recordings, are_related, paired

_TELLING = 256  # samples, from which on a correlation that could give keys would show


def why_unusable(recordings: Recordings) -> str:
    """The reason for a refusal, or nothing. Ask this first: more of the same would not help."""
    if recordings.samples < _TELLING:
        return ""
    for side, values in (("Alice", recordings.alice), ("Bob", recordings.bob)):
        if (values == values[0]).all():
            return f"no correlation: {side}'s samples never change"
    if not are_related(recordings):
        return f"no correlation: {_why_unrelated(recordings)}"
    return ""


def _why_unrelated(recordings: Recordings) -> str:
    x, y = paired(recordings)
    if slips(x, y):
        return "the recordings slip against each other. Align the rows with --index"
    if shift := sum(shifts(x, y, most=1)):
        return (
            f"the recordings are out of step, as {'Bob' if shift > 0 else 'Alice'}'s has "
            f"{abs(shift):,} more samples in front. Remove those, or align the rows with --index"
        )
    return "Bob's samples say nothing about Alice's. Check the columns, and that the rows line up"
