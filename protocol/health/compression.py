"""The test for samples that depend on earlier samples, or on the time."""

from collections.abc import Iterator

import numpy as np

from protocol.health.codes import adaptive_cost, fitted_cost
from protocol.health.lags import FAR_SPAN, LAG_BITS, far_lags, near_lags
from protocol.kernel import kernel
from protocol.types import Array, Samples

TOLERANCE = 0.02  # of the window's cost
VIEW_BITS = 4
ORDERS = {1: (8, 4, 2, 1), 2: (4, 2, 1), 3: (2, 1), 4: (2, 1)}  # by bits a symbol, longest first
PIECES = (256, 32, 8, 2)  # finest first


class View:
    """Up to four bits of every sample in a stretch. They are independent if the samples are."""

    def __init__(self, stretch: Samples, shift: int, bits: int) -> None:
        self._stretch = stretch
        self._shift = shift
        self._bits = bits
        self._far_lags = far_lags(self._symbols(max(0, len(stretch) - FAR_SPAN), len(stretch)))

    def savings(self, start: int, stop: int) -> Iterator[tuple[float, str]]:
        """What each code saves on a window, against the best code for independent samples."""
        symbols, size = self._symbols(start, stop), 1 << self._bits
        contexts = np.zeros(size ** (ORDERS[self._bits][0] + 1), np.int64)
        pieces = np.zeros((PIECES[0], size), np.int64)
        _count(symbols, self._bits, contexts, pieces)
        cost = fitted_cost(pieces.sum(axis=0))
        for order in ORDERS[self._bits]:
            contexts = contexts.reshape(-1, size**order, size).sum(axis=0)
            yield cost - adaptive_cost(contexts), "samples depend on those just before them"
        for count in PIECES:
            pieces = pieces.reshape(count, -1, size).sum(axis=1)
            yield cost - adaptive_cost(pieces), "the frequencies of the values drift"
        for lag in near_lags(symbols) + self._far_lags:
            saving = cost - adaptive_cost(self._after_lag(symbols, stop, lag)) - LAG_BITS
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
        return np.bincount(rows * size + symbols, minlength=(size + 1) * size).reshape(-1, size)


def views_of(stretch: Samples, alphabet: int) -> list[View]:
    """Narrow samples whole; of wider ones, the top and the low four bits."""
    width = max(1, (alphabet - 1).bit_length())
    bits = min(width, VIEW_BITS)
    return [View(stretch, shift, bits) for shift in sorted({0, width - bits})]


@kernel
def _count(symbols: Samples, bits: int, contexts: Array, pieces: Array) -> None:
    """Count each symbol after the symbols before it, and in its piece of the window."""
    u = np.uint64
    history, mask = u(0), u(len(contexts) - 1)
    for piece in range(len(pieces)):
        start, stop = len(symbols) * piece // len(pieces), len(symbols) * (piece + 1) // len(pieces)
        for i in range(start, stop):
            symbol = symbols[u(i)]
            history = history << u(bits) | symbol
            contexts[history & mask] += 1
            pieces[piece, symbol] += 1
