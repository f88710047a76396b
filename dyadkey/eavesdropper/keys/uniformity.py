"""Tests of the keys: whether they are uniform, and whether Eve can guess their bits."""

from collections.abc import Iterator
from math import comb

import numpy as np

from dyadkey.eavesdropper.keys.file import KeySet
from dyadkey.eavesdropper.report.model import KeyTest
from dyadkey.eavesdropper.statistics import FALSE_ALARM, count_p_value, fair_bits_p_value
from dyadkey.protocol.amplification import Hash
from dyadkey.protocol.types import Array

_PATTERN_HISTORY = 12  # bits
_BYTES_UNPACKED_AT_ONCE = 2**15
_TESTS = 4


def uniformity_tests(keys: KeySet) -> list[KeyTest]:
    patterns = np.zeros(2 << _PATTERN_HISTORY, np.int64)
    ones = np.zeros(keys.bits, np.int64)
    for bits in _chunks(keys.secrets):
        patterns += np.bincount(
            (histories(bits, _PATTERN_HISTORY) << 1 | bits).ravel(), None, len(patterns)
        )
        ones += bits.sum(axis=0, dtype=np.int64)
    count = len(keys.ids)
    results = [_balance(ones, count), _patterns(patterns), _places(ones, count), _repeats(keys)]
    return [
        KeyTest(name=name, result=result, p_value=p, passed=p > FALSE_ALARM / _TESTS)
        for name, result, p in results
    ]


def histories(bits: Array, memory: int) -> Array:
    """For each bit of each key, the bits before it as a number. The latest is the lowest."""
    before = np.zeros(bits.shape, np.int32)
    for back in range(1, memory + 1):
        before[:, back:] |= bits[:, :-back].astype(np.int32) << back - 1
    return before


def _chunks(secrets: Array) -> Iterator[Array]:
    step = _BYTES_UNPACKED_AT_ONCE // secrets.shape[1]
    return (np.unpackbits(secrets[at : at + step], axis=1) for at in range(0, len(secrets), step))


def _balance(ones: Array, count: int) -> tuple[str, str, float]:
    total, found = count * len(ones), int(ones.sum())
    return "balance", f"{found / total:.3%} ones", count_p_value(found, total / 2, total)


def _patterns(patterns: Array) -> tuple[str, str, float]:
    p, memory = min(
        (fair_bits_p_value(patterns.reshape(-1, 2**memory, 2).sum(axis=0)), memory)
        for memory in range(1, _PATTERN_HISTORY + 1)
    )
    memory = memory if p * _PATTERN_HISTORY < 1 else _PATTERN_HISTORY
    return "patterns", f"each bit, given up to {memory} before it", min(1.0, p * _PATTERN_HISTORY)


def _places(ones: Array, count: int) -> tuple[str, str, float]:
    worst = int(np.abs(2 * ones - count).argmax())
    p = count_p_value(int(ones[worst]), count / 2, count) * len(ones)
    return "places", f"the least even is bit {worst}: {ones[worst] / count:.1%} ones", min(1.0, p)


def _repeats(keys: KeySet) -> tuple[str, str, float]:
    count = len(keys.ids)
    repeats = count - len(np.unique(keys.secrets.view(f"V{keys.bits // 8}")))
    # P(r repeats) <= (pairs of keys / 2^bits)^r
    p = min(1.0, comb(count, 2) / 2**keys.bits) ** repeats
    return "repeats", f"{repeats:,} keys occur under a second ID", p


# Eve's best guess at each key bit.
#
# The transcript gives her a *hint* for each bit whose place in the stream is public: its place
# in its round's key, or what it would be had the hashed bits been zeros. She is also shown all
# earlier keys and the bits before it in its own key, and guesses what has most often followed them.
# On uniform keys she is right half the time, whatever she does.

MAX_BITS = 2**24  # she stops after these
_HINTS = 256  # 0 is no hint
_GUESS_HISTORY = 3
_EDGE = 8  # places at each end of a round's key that get a hint of their own


def place_hints(lengths: Array, kinds: "Array | int" = 0) -> Array:
    """For the keys of rounds with these lengths, end to end. `kinds` tells rounds apart."""
    lengths = lengths.astype(np.int32)
    place = np.arange(lengths.sum(), dtype=np.int32)
    from_end = np.repeat(lengths.cumsum(dtype=np.int32), lengths) - 1 - place
    from_start = np.repeat(lengths, lengths) - 1 - from_end
    edge = np.where(from_end < _EDGE, from_end, _EDGE + np.minimum(from_start, _EDGE))
    kind = np.repeat(np.broadcast_to(kinds, lengths.shape) % 14, lengths).astype(np.uint8)
    hints: Array = 3 + kind * (2 * _EDGE + 1) + edge.astype(np.uint8)
    return hints


def hash_hints(seed: bytes, input_bits: int, length: int) -> Array:
    key = Hash(seed, input_bits, length)(0).to_bytes((length + 7) // 8, "little")
    return 1 + np.unpackbits(np.frombuffer(key, np.uint8), count=length, bitorder="little")


class Guesser:
    def __init__(self, keys: KeySet) -> None:
        count = MAX_BITS // keys.bits
        self.key_bits = keys.bits
        self._secrets, self._numbers = keys.secrets[:count], keys.numbers()[:count]
        self._hints = np.zeros((len(self._numbers), keys.bits), np.uint8)

    def wants(self, offset: int) -> bool:
        return bool(offset // self.key_bits <= self._numbers[-1])

    def learn(self, offset: int, hints: Array) -> None:
        """Hints for the stream's bits from `offset` on."""
        first, lead = divmod(offset, self.key_bits)
        rows = np.pad(hints, (lead, -(lead + len(hints)) % self.key_bits))
        rows = rows.reshape(-1, self.key_bits)
        start, stop = np.searchsorted(self._numbers, [first, first + len(rows)])
        self._hints[start:stop] |= rows[self._numbers[start:stop] - first]

    def test(self) -> KeyTest:
        counts = np.zeros((_HINTS << _GUESS_HISTORY, 2), np.int64)
        right = done = 0
        while done < len(self._secrets):
            chunk = slice(done, done + min(1 + done // 4, 2**18 // self.key_bits))
            bits = np.unpackbits(self._secrets[chunk], axis=1)
            contexts = self._hints[chunk].astype(np.int32) << _GUESS_HISTORY | histories(
                bits, _GUESS_HISTORY
            )
            right += int((counts.argmax(axis=1)[contexts] == bits).sum())
            counts += np.bincount((contexts << 1 | bits).ravel(), None, counts.size).reshape(-1, 2)
            done = chunk.stop
        total = self._hints.size
        by_hint = counts.reshape(_HINTS, -1, 2).sum(axis=1)
        p_values = [count_p_value(right, total / 2, total), fair_bits_p_value(by_hint)]
        p = min(1.0, min(p_values) * len(p_values))
        located = np.count_nonzero(self._hints) / total
        result = (
            f"{right / total:.2%} of {total:,} bits right, where chance gives 50% ± "
            f"{total**-0.5:.2%}; the transcript locates {located:.0%} of them"
        )
        return KeyTest(name="Eve's guess", result=result, p_value=p, passed=p > FALSE_ALARM)
