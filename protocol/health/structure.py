"""The costly tests for dependence look for far echoes, copies, recurrences, deep contexts and rows.

The searches are those of the credit, and they look at the very samples that are tested. That is
sound because each only picks a code, which pays for naming_bits what was picked, and which predicts
each sample from earlier ones alone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dyadkey.protocol.entropy.copies import Copy, find_copies, mirrored, sources_of
from dyadkey.protocol.entropy.lags import echoes
from dyadkey.protocol.entropy.parities import find_recurrences, parity, planes_of
from dyadkey.protocol.entropy.predictors import ranks
from dyadkey.protocol.entropy.rows import LEAST_ROWS, find_width, fit_rows
from dyadkey.protocol.health.codes import adaptive_cost, fitted_cost
from dyadkey.protocol.kernel import kernel
from dyadkey.protocol.types import Array, Samples

REACH = 2**20 + 2**8  # samples before a window that it is compared with
PLACE_BITS = 24  # what it costs to name a lag, a width or a place
VIEW_BITS = 4
_DEPTHS = (12, 20)  # bits of context
_RECALL = 18  # log2 of the contexts that are remembered
_WIDTH_SAMPLES = 2**14
_LEVELS = 16


class ContextCode(NamedTuple):
    """Such a code predicts each sample from a context that is worked out from earlier samples."""

    contexts: Array  # the context of each sample of the window
    naming_bits: float  # what it costs to say which code was picked
    cause: str  # what to tell the user if this code compresses the window


def shifts_of(alphabet: int) -> tuple[list[int], int]:
    """Return the shift of each view of a sample, and the number of bits in a view.

    Narrow samples are coded whole. Of wider ones, the low four bits and the top four are coded.
    """
    width = max(1, (alphabet - 1).bit_length())
    bits = min(width, VIEW_BITS)
    return sorted({0, width - bits}), bits


def structure_savings(series: Samples, size: int, alphabet: int) -> Iterator[tuple[float, str]]:
    """Yield the bits that each code saves on the last `size` samples, and the cause to report.

    The saving is against the best code for independent samples.
    """
    series = series[-size - REACH :]
    if alphabet > 256:
        series, alphabet = (series >> (alphabet - 1).bit_length() - 8).astype(np.uint8), 256
    alphabet, (shifts, bits) = max(2, alphabet), shifts_of(alphabet)
    own, rest = series[-size:], [*_recurrences(series[-size:], alphabet), *_rows(series[-size:])]
    references = [*_echoes(series, size, alphabet), *_deep_contexts(series, size, alphabet)]
    views = [own >> shift & (1 << bits) - 1 for shift in shifts]
    plain = [fitted_cost(np.bincount(view)) for view in views]

    def saving(codes: list[Array]) -> float:
        """Return the bits that these contexts save on the view where they save most."""
        counts = (
            np.bincount(each << bits | view, minlength=each.max() + 1 << bits).reshape(
                -1, 1 << bits
            )
            for each, view in zip(codes, views, strict=True)
        )
        return max(cost - adaptive_cost(each) for cost, each in zip(plain, counts, strict=True))

    for contexts, naming_bits, cause in rest:
        yield saving([contexts.astype(np.intp)] * len(views)) - naming_bits, cause
    for (sources, kinds), naming_bits, cause in references:
        earlier = series.take(sources) * (kinds > 0)
        seen = (
            kinds.astype(np.intp) << bits | earlier >> shift & (1 << bits) - 1 for shift in shifts
        )
        yield saving(list(seen)) - naming_bits, cause


ReferenceCode = tuple[tuple[Array, Array], float, str]
"""Such a code predicts each sample from one earlier sample. Its arrays hold that sample's place,
and a kind: 0 if there is none, 1 if the two are alike, and 2 if they are opposite. The naming bits
and the cause follow, as in `ContextCode`."""


def _echoes(series: Samples, size: int, alphabet: int) -> Iterator[ReferenceCode]:
    """Yield codes for samples that echo, mirror or copy earlier ones."""
    found, stop = echoes(series, size, 2), len(series)
    for lag in found.lags:
        cause = f"samples depend on those {lag:,} places earlier"
        yield from _copied(series, size, [Copy(lag, stop, 0, 1)], cause)
    for mirror in found.mirrors:
        yield from _copied(series, size, [mirrored(mirror)], "samples mirror earlier ones")
    cause = "passages are noisy copies of earlier ones, or their inverses or mirror images"
    yield from _copied(series, size, find_copies(series, size, alphabet), cause)


def _copied(series: Samples, size: int, copies: list[Copy], cause: str) -> Iterator[ReferenceCode]:
    """Yield one code for all of these copies, if any of them reaches into the window."""
    first = len(series) - size
    copies = [copy.within(first, len(series)) for copy in copies]
    sources, kinds = np.zeros(size, np.intp), np.zeros(size, np.uint8)
    for copy in (copies := [copy for copy in copies if copy.start < copy.stop]):
        places, earlier = sources_of([copy])
        x, original = (series[at].astype(np.float32) for at in (places, earlier))
        sources[places - first] = earlier
        kinds[places - first] = 1 + ((x - x.mean()) @ original < 0)
    if copies:  # Each names a start, a stop, a source, a direction, a sign and whether more follow.
        yield (sources, kinds), len(copies) * (3 * PLACE_BITS + 3), cause


def _deep_contexts(series: Samples, size: int, alphabet: int) -> Iterator[ReferenceCode]:
    """Yield codes that predict a sample from what followed the same long context last time."""
    bits, first = (alphabet - 1).bit_length(), max(0, len(series) - size - 2**_RECALL)
    for order in sorted({-(-depth // bits) for depth in _DEPTHS}):
        sources = _last_seen(series[first:], size, bits, order)
        cause = f"the {order} samples before each help to predict it"
        yield (first + sources.clip(0), (sources >= 0).view(np.uint8)), 0, cause


def _recurrences(window: Samples, alphabet: int) -> Iterator[ContextCode]:
    """Yield a code for each linear recurrence that a bit plane seems to follow."""
    for bits in planes_of(window, alphabet):
        for taps in find_recurrences(bits):
            # The code names the plane, the longest lag, and the others as a list or as flags.
            naming_bits = 12 + min(taps[-1], 10 * len(taps))
            yield ContextCode(parity(bits, taps), naming_bits, "bits are the xor of earlier ones")


def _rows(window: Samples) -> Iterator[ContextCode]:
    """Yield a code that predicts samples from their row, if they seem to come in rows.

    The weights come from the first half of the rows, so only the second half is predicted.
    """
    values = window.astype(np.float32)
    width = find_width(values[-_WIDTH_SAMPLES:])
    rows = -(-len(values) // width)
    if width > 1 and rows >= 2 * LEAST_ROWS:
        guess = fit_rows(values, width, slice(rows // 2)).guess
        known = len(values) - (rows - rows // 2) * width
        levels = ranks(guess, np.quantile(guess[:known], np.arange(1, _LEVELS) / _LEVELS))
        levels[:known] = _LEVELS
        yield ContextCode(
            levels, PLACE_BITS, f"the samples come in rows of {width:,} that hang together"
        )


@kernel
def _last_seen(series: Samples, size: int, bits: int, order: int) -> Array:
    """Return, for each of the last `size` samples, the latest earlier place whose context had the
    same hash, or -1."""
    latest, found = np.full(1 << _RECALL, -1, np.int32), np.empty(len(series), np.int32)
    context = 0
    for i in range(len(series)):
        slot = np.uint32(context * 2_654_435_761 >> 14 & (1 << _RECALL) - 1)
        found[i], latest[slot] = latest[slot], i
        context = (context << bits | int(series[i])) & (1 << bits * order) - 1
    return found[len(series) - size :]
