"""The test for a second measurement of the same physical state."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import zip_longest
from math import log2
from typing import NamedTuple

import numpy as np

from dyadkey.protocol.entropy.lags import PROBE, Haystack
from dyadkey.protocol.health.codes import adaptive_cost, fitted_cost
from dyadkey.protocol.types import Mask, Samples

REFERENCE_LENGTH = 512
MAX_SHIFT = 4096  # samples that may have been put before a recording, or cut from its start
EXCESS = 0.4  # the part of the disagreement expected by chance that must be absent
QUARTERS = 4


class ReferenceSamples(NamedTuple):
    """Samples from `offset` of an earlier recording, which were never used for keys."""

    offset: int
    samples: Samples


def resembles(
    references: Sequence[ReferenceSamples], samples: Samples, offset: int, share_bits: int
) -> bool:
    """Whether `samples`, which begin at `offset` of a new recording, hold a reference's noisy copy.

    The references of one recording stand together, by rising offset.
    Independent samples do so with probability at most 2^-share_bits.
    """
    by_start: dict[int, list[Samples]] = defaultdict(list)
    for reference, following in zip_longest(references, references[1:]):
        if len(reference.samples) >= PROBE and not _is_header(
            reference, following, samples, offset
        ):
            by_start[reference.offset - offset].append(reference.samples)
    for start, group in by_start.items():
        first, last = start - MAX_SHIFT, start + max(map(len, group)) + MAX_SHIFT
        nearby = samples[max(0, first) : max(0, last)]
        if len(nearby) < PROBE:
            continue
        planes = max(int(old.max()) for old in group).bit_length()
        comparisons = len(references) * planes * 2 * (last - first)
        for plane in range(planes):
            olds = [_bit_plane(old, plane) for old in group]
            if _holds_copy(_bit_plane(nearby, plane), olds, share_bits + log2(comparisons)):
                return True
    return False


def _is_header(
    reference: ReferenceSamples, following: ReferenceSamples | None, samples: Samples, offset: int
) -> bool:
    """The very same start may be a file header. It is left to the recording's next reference."""
    return (
        reference.offset == offset == 0
        and following is not None
        and 0 < following.offset <= len(samples) - REFERENCE_LENGTH
        and np.array_equal(reference.samples, samples[: len(reference.samples)])
    )


def _bit_plane(samples: Samples, plane: int) -> Mask:
    return (samples >> plane & 1).astype(np.bool_)


def _holds_copy(new: Mask, olds: list[Mask], threshold: float) -> bool:
    """Each end of a reference seeks its best place, as the other may lie outside the samples."""
    haystack = Haystack(new)
    for old in olds:
        ends = (0, len(old) - PROBE)
        for place in {haystack.nearest(old[end : end + PROBE])[0] - end for end in ends}:
            y = new[max(0, place) : place + len(old)]
            x = old[max(0, -place) :][: len(y)]
            if _agrees_throughout(x, y) and _saving(x, y) >= threshold:
                return True
    return False


def _agrees_throughout(x: Mask, y: Mask) -> bool:
    """Far above chance in every quarter, which a shared header alone does not bring about."""
    size = len(x) // QUARTERS
    for start in range(0, size * QUARTERS, size):
        a, b = x[start : start + size], y[start : start + size]
        p, q = np.count_nonzero(a) / size, np.count_nonzero(b) / size
        by_chance = size * (p * (1 - q) + q * (1 - p))
        if np.count_nonzero(a != b) >= (1 - EXCESS) * by_chance:
            return False
    return True


def _saving(x: Mask, y: Mask) -> float:
    """What knowing x saves on y. Both codes know y's previous bit, so slow waves prove nothing."""
    counts = np.bincount(4 * x[1:] + 2 * y[:-1] + y[1:], minlength=8).reshape(2, 2, 2)
    return fitted_cost(counts.sum(axis=0)) - adaptive_cost(counts)
