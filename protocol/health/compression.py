"""This test finds samples that depend on earlier samples, or on the time."""

from collections.abc import Iterator

import numpy as np

from dyadkey.protocol.bitmaps import nonzero_words
from dyadkey.protocol.entropy.lags import likeliest_lags
from dyadkey.protocol.health.codes import adaptive_cost, adaptive_costs, histogram
from dyadkey.protocol.health.structure import PLACE_BITS, shifts_of, structure_savings
from dyadkey.protocol.kernel import count_ones, kernel
from dyadkey.protocol.types import Array, Samples

TOLERANCE = 0.02  # A code may save this share of a window's cost without failing it.
EXCERPT = 2**12  # samples of each window in which a lag is looked for
CONTEXT_BITS = 8
PIECES = 128
_STRIDE = 4  # bits that are counted in one step
_REVERSED = np.array([int(f"{n:0{CONTEXT_BITS + 1}b}"[::-1], 2) for n in range(2 << CONTEXT_BITS)])

WindowSpan = tuple[int, int]


class View:
    """A view is up to four bits of each sample. Those are independent if the samples are."""

    def __init__(
        self, stretch: Samples, spans: list[WindowSpan], shift: int, alphabet: int
    ) -> None:
        self._bits = bits = shifts_of(alphabet)[1]
        symbols = (stretch >> shift if shift else stretch).astype(np.uint8, copy=False)
        if alphabet > 1 << shift + bits:
            symbols = symbols & np.uint8((1 << bits) - 1)
        self._symbols = symbols = np.require(symbols, requirements=["C", "W"])
        middles = [start + max(0, stop - start - EXCERPT) // 2 for start, stop in spans]
        near = likeliest_lags(np.array([symbols[i : i + EXCERPT] for i in middles]))
        self._lags = dict(zip(spans, near, strict=True))
        self._costs = dict(zip(spans, _costs(symbols, spans, bits), strict=True))

    def savings(self, span: WindowSpan) -> Iterator[tuple[float, str]]:
        """Yield the bits that each code saves on a window, and the cause to report.

        The saving is against the best code for independent samples.
        """
        cost, by_context, by_piece = self._costs[span]
        yield cost - by_context, "samples depend on those just before them"
        yield cost - by_piece, "the frequencies of the values drift"
        for lag in self._lags[span]:
            saving = cost - adaptive_cost(self._after_lag(*span, lag)) - PLACE_BITS
            yield saving, f"samples depend on those {lag:,} places earlier"

    def _after_lag(self, start: int, stop: int, lag: int) -> Array:
        """Count symbols by the one `lag` places earlier. The last row is for those with none."""
        size, symbols = 1 << self._bits, self._symbols[start:stop]
        earlier = self._symbols[max(0, start - lag) : max(0, stop - lag)]
        rows = np.full(len(symbols), size, np.uint16)
        rows[len(symbols) - len(earlier) :] = earlier
        return histogram(rows * size + symbols, (size + 1) * size).reshape(-1, size)


def views_of(stretch: Samples, spans: list[WindowSpan], alphabet: int) -> list[View]:
    return [View(stretch, spans, shift, alphabet) for shift in shifts_of(alphabet)[0]]


def best_saving(samples: Samples, alphabet: int) -> tuple[float, str]:
    """Return the most bits that any code saves on these samples as one window, and the cause."""
    whole = 0, len(samples)
    codes = [code for view in views_of(samples, [whole], alphabet) for code in view.savings(whole)]
    return max(*codes, *structure_savings(samples, min(len(samples), 2**19), alphabet))


def _costs(
    symbols: Samples, spans: list[WindowSpan], bits: int
) -> list[tuple[float, float, float]]:
    """Return three costs of each window, in bits: under its own frequencies, with the best length
    of context, and when it is cut into the best number of pieces."""
    size, order, windows = 1 << bits, CONTEXT_BITS // bits, len(spans)
    contexts = np.zeros((windows, size ** (order + 1)), np.int64)
    pieces = np.zeros((windows, PIECES, size), np.int64)
    for (start, stop), *counts in zip(spans, contexts, pieces, strict=True):
        if bits == 1:
            _count_bits(symbols[start:stop], *counts)
        else:
            _count(symbols[start:stop], bits, *counts)
    by_context, by_piece = [], []
    while order:
        contexts = contexts.reshape(windows, -1, size ** (order + 1)).sum(axis=1)
        by_context.append(adaptive_costs(contexts.reshape(windows, -1, size)))
        order //= 2
    for count in (PIECES, 16, 2):
        pieces = np.einsum("wijk->wik", pieces.reshape(windows, count, -1, size))
        by_piece.append(adaptive_costs(pieces))
    totals = pieces.sum(axis=1)
    fitted = (totals * np.log2(totals.sum(axis=1, keepdims=True) / totals.clip(1))).sum(axis=1)
    least = (np.min(costs, axis=0).tolist() for costs in (by_context, by_piece))
    return list(zip(fitted.tolist(), *least, strict=True))


@kernel
def _count(symbols: Samples, bits: int, contexts: Array, pieces: Array) -> None:
    """Count each symbol after the symbols before it, and in its piece of the window."""
    u = np.uint64
    history, mask = u(0), u(len(contexts) - 1)
    for i in range(len(symbols)):
        history = history << u(bits) | symbols[i]
        contexts[history & mask] += 1
    for piece in range(PIECES):
        start, stop = len(symbols) * piece // PIECES, len(symbols) * (piece + 1) // PIECES
        pieces[piece, 0] = stop - start
        for symbol in range(1, pieces.shape[1]):  # a pass for each, as those run on vectors
            count = 0
            for i in range(stop - start):
                count += symbols[u(start + i)] == np.uint8(symbol)
            pieces[piece, symbol] = count
            pieces[piece, 0] -= count


def _count_bits(bits: Samples, contexts: Array, pieces: Array) -> None:
    """Count as `_count` does, for single bits and several times as fast."""
    strings = np.zeros(1 << CONTEXT_BITS + _STRIDE, np.uint32)
    _count_words(nonzero_words(bits), len(bits), _REVERSED, strings, contexts, pieces)


@kernel
def _count_words(
    words: Array, length: int, names: Array, strings: Array, contexts: Array, pieces: Array
) -> None:
    """Fill `contexts` and `pieces` from a bitmap, by counting `strings` of _STRIDE contexts each.

    A string has its earliest bit lowest, and `names` gives the usual number of each context.
    """
    u, mask = np.uint64, np.uint64(len(strings) - 1)
    before = u(0)
    for at in range(length // 64):
        word = words[at]
        head = word << u(CONTEXT_BITS) | before >> u(64 - CONTEXT_BITS)
        for shift in range(0, CONTEXT_BITS, _STRIDE):
            strings[head >> u(shift) & mask] += np.uint32(1)
        for shift in range(0, 64 - CONTEXT_BITS, _STRIDE):
            strings[word >> u(shift) & mask] += np.uint32(1)
        before = word
    for taken in range(_STRIDE):  # count each string's first context, and drop its first bit
        for context in range(len(names)):
            total = 0
            for rest in range(1 << _STRIDE - 1 - taken):
                total += strings[u(rest * len(names) + context)]
            contexts[u(names[context])] += total
        for shorter in range(len(strings) >> taken + 1):
            strings[shorter] = strings[u(2 * shorter)] + strings[u(2 * shorter + 1)]
    recent = before >> u(63 - CONTEXT_BITS)
    for place in range(length % 64):
        recent = recent >> u(1) | (words[length // 64] >> u(place) & u(1)) << u(CONTEXT_BITS)
        contexts[names[recent]] += 1

    at, whole, seen = 0, 0, 0  # the ones before word `at`, and before this piece
    for piece in range(PIECES):
        start, stop = length * piece // PIECES, length * (piece + 1) // PIECES
        while at < stop // 64:
            at, whole = at + 1, whole + count_ones(words[at])
        ones = whole + count_ones(words[at] & (u(1) << u(stop % 64)) - u(1)) - seen
        pieces[piece, 0], pieces[piece, 1], seen = stop - start - ones, ones, seen + ones
