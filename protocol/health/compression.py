"""The test for samples that depend on earlier samples, or on the time."""

from collections.abc import Iterator

import numpy as np

from dyadkey.protocol.entropy.lags import likeliest_lags
from dyadkey.protocol.health.codes import adaptive_cost, fitted_cost, histogram
from dyadkey.protocol.health.structure import PLACE_BITS, shifts_of, structure_savings
from dyadkey.protocol.kernel import kernel
from dyadkey.protocol.types import Array, Samples

TOLERANCE = 0.02  # of the window's cost
EXCERPT = 2**12  # samples of each window in which a lag is looked for
CONTEXT_BITS = 8
PIECES = 128

Span = tuple[int, int]


class View:
    """Up to four bits of every sample in a stretch. They are independent if the samples are."""

    def __init__(self, stretch: Samples, spans: list[Span], shift: int, bits: int) -> None:
        self._stretch = stretch
        self._shift = shift
        self._bits = bits
        middles = [start + max(0, stop - start - EXCERPT) // 2 for start, stop in spans]
        near = likeliest_lags(np.array([self._symbols(i, i + EXCERPT) for i in middles]))
        self._lags = dict(zip(spans, near, strict=True))

    def savings(self, span: Span) -> Iterator[tuple[float, str]]:
        """What each code saves on a window, against the best code for independent samples."""
        symbols, size = self._symbols(*span), 1 << self._bits
        order = CONTEXT_BITS // self._bits
        contexts = np.zeros(size ** (order + 1), np.int64)
        pieces = np.zeros((PIECES, size), np.int64)
        _count(symbols, self._bits, contexts, pieces)
        cost = fitted_cost(np.einsum("ij->j", pieces))
        while order:
            contexts = np.einsum("ijk->jk", contexts.reshape(-1, size**order, size))
            yield cost - adaptive_cost(contexts), "samples depend on those just before them"
            order //= 2
        for count in (PIECES, 16, 2):
            pieces = np.einsum("ijk->ik", pieces.reshape(count, -1, size))
            yield cost - adaptive_cost(pieces), "the frequencies of the values drift"
        for lag in self._lags[span]:
            saving = cost - adaptive_cost(self._after_lag(symbols, span[1], lag)) - PLACE_BITS
            yield saving, f"samples depend on those {lag:,} places earlier"

    def _symbols(self, start: int, stop: int) -> Samples:
        window = self._stretch[start:stop]
        shifted = window >> self._shift if self._shift else window
        return shifted.astype(np.uint8, copy=False) & np.uint8((1 << self._bits) - 1)

    def _after_lag(self, symbols: Samples, stop: int, lag: int) -> Array:
        """Counts by the symbol `lag` places earlier, with a last row for those that have none."""
        size = 1 << self._bits
        earlier = self._symbols(max(0, stop - len(symbols) - lag), max(0, stop - lag))
        rows = np.full(len(symbols), size, np.uint16)
        rows[len(symbols) - len(earlier) :] = earlier
        return histogram(rows * size + symbols, (size + 1) * size).reshape(-1, size)


def views_of(stretch: Samples, spans: list[Span], alphabet: int) -> list[View]:
    shifts, bits = shifts_of(alphabet)
    return [View(stretch, spans, shift, bits) for shift in shifts]


def best_saving(samples: Samples, alphabet: int) -> tuple[float, str]:
    """Of all codes, on these samples as one window."""
    whole = 0, len(samples)
    codes = [code for view in views_of(samples, [whole], alphabet) for code in view.savings(whole)]
    return max(*codes, *structure_savings(samples, min(len(samples), 2**19), alphabet))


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
