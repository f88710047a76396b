"""These tests ask whether the keys are uniform, and whether Eve can guess their bits."""

from collections.abc import Iterator
from math import comb

import numpy as np

from dyadkey.eavesdropper.keys.file import KeySet
from dyadkey.eavesdropper.report.model import KeyTest
from dyadkey.eavesdropper.statistics import FALSE_ALARM, count_p_value, fair_bits_p_value
from dyadkey.protocol.amplification import Hash
from dyadkey.protocol.types import Array

_PATTERN_HISTORY = 12  # A bit is tested against up to this many bits before it.
_BYTES_UNPACKED_AT_ONCE = 2**15
_TEST_COUNT = 4


def uniformity_tests(keys: KeySet) -> list[KeyTest]:
    """Test the keys' balance, patterns, bit positions and repeats, with one false-alarm budget."""
    patterns = np.zeros(2 << _PATTERN_HISTORY, np.int64)
    ones = np.zeros(keys.bits, np.int64)
    for bits in _chunks(keys.secrets):
        seen = (histories(bits, _PATTERN_HISTORY) << 1) | bits
        patterns += np.bincount(seen.ravel(), minlength=len(patterns))
        ones += bits.sum(axis=0, dtype=np.int64)
    count = len(keys.ids)
    results = [
        _test_balance(ones, count),
        _test_patterns(patterns),
        _test_places(ones, count),
        _test_repeats(keys),
    ]
    return [
        KeyTest(name=name, result=result, p_value=p, passed=p > FALSE_ALARM / _TEST_COUNT)
        for name, result, p in results
    ]


def histories(bits: Array, memory: int) -> Array:
    """Return the `memory` bits before each bit of each key as a number, with the latest lowest."""
    before = np.zeros(bits.shape, np.int32)
    for back in range(1, memory + 1):
        before[:, back:] |= bits[:, :-back].astype(np.int32) << (back - 1)
    return before


def _chunks(secrets: Array) -> Iterator[Array]:
    """Yield the keys a few at a time, as one row of bits for each."""
    step = _BYTES_UNPACKED_AT_ONCE // secrets.shape[1]
    return (np.unpackbits(secrets[at : at + step], axis=1) for at in range(0, len(secrets), step))


def _test_balance(ones: Array, count: int) -> tuple[str, str, float]:
    """Test whether ones and zeros are equally common. `ones` counts the ones at each position."""
    total, found = count * len(ones), int(ones.sum())
    return "balance", f"{found / total:.3%} ones", count_p_value(found, total / 2, total)


def _test_patterns(patterns: Array) -> tuple[str, str, float]:
    """Test whether the bits before a bit predict it, for each length of history."""
    p, memory = min(
        (fair_bits_p_value(patterns.reshape(-1, 2**memory, 2).sum(axis=0)), memory)
        for memory in range(1, _PATTERN_HISTORY + 1)
    )
    if p * _PATTERN_HISTORY >= 1:  # No length stands out, so the result names the longest.
        memory = _PATTERN_HISTORY
    return "patterns", f"each bit, given up to {memory} before it", min(1.0, p * _PATTERN_HISTORY)


def _test_places(ones: Array, count: int) -> tuple[str, str, float]:
    """Test the bit position whose ones and zeros are least even."""
    worst = int(np.abs(2 * ones - count).argmax())
    p = count_p_value(int(ones[worst]), count / 2, count) * len(ones)
    return "places", f"the least even is bit {worst}: {ones[worst] / count:.1%} ones", min(1.0, p)


def _test_repeats(keys: KeySet) -> tuple[str, str, float]:
    """Test whether more keys are equal than chance would explain."""
    count = len(keys.ids)
    repeats = count - len(np.unique(keys.secrets.view(f"V{keys.bits // 8}")))
    # The chance of r repeats is at most (pairs of keys / 2^bits)^r.
    p = min(1.0, comb(count, 2) / 2**keys.bits) ** repeats
    return "repeats", f"{repeats:,} keys occur under a second ID", p


# Eve tries to guess each key bit.
#
# The transcript gives her a *hint* for each bit whose place in the stream is public: its place
# in its round's key, or what it would be had the hashed bits been zeros. She is also shown all
# earlier keys and the bits before it in its own key, and guesses what has most often followed them.
# On uniform keys she is right half the time, whatever she does.

MAX_GUESSED_BITS = 2**24  # She guesses no more bits than this.
_HINT_VALUES = 256  # Hint 0 says nothing, 1 and 2 come from `hash_hints`, and the rest from places.
_FIRST_PLACE_HINT = 3
_GUESS_HISTORY = 3
_EDGE_PLACES = 8  # This many places at each end of a round's key get a hint of their own.
_HINTS_PER_KIND = 2 * _EDGE_PLACES + 1  # All places between the ends share one hint.
_ROUND_KINDS = (_HINT_VALUES - _FIRST_PLACE_HINT) // _HINTS_PER_KIND


def place_hints(lengths: Array, kinds: "Array | int" = 0) -> Array:
    """Return a hint for each key bit of rounds with these lengths, laid end to end.

    A hint tells the round's kind, such as its level, and the bit's distance from an end of the
    round's key, if that is small.
    """
    lengths = lengths.astype(np.int32)
    place = np.arange(lengths.sum(), dtype=np.int32)
    from_end = np.repeat(lengths.cumsum(dtype=np.int32), lengths) - 1 - place
    from_start = np.repeat(lengths, lengths) - 1 - from_end
    edge = np.where(
        from_end < _EDGE_PLACES, from_end, _EDGE_PLACES + np.minimum(from_start, _EDGE_PLACES)
    )
    kind = np.repeat(np.broadcast_to(kinds, lengths.shape) % _ROUND_KINDS, lengths).astype(np.uint8)
    hints: Array = _FIRST_PLACE_HINT + kind * _HINTS_PER_KIND + edge.astype(np.uint8)
    return hints


def hash_hints(seed: bytes, input_bits: int, length: int) -> Array:
    """Return a hint for each bit of a hashed key, which is its value had the input been zeros."""
    key = Hash(seed, input_bits, length)(0).to_bytes((length + 7) // 8, "little")
    return 1 + np.unpackbits(np.frombuffer(key, np.uint8), count=length, bitorder="little")


class Guesser:
    """This makes Eve's best guess at each key bit, from the hints and from the earlier bits."""

    def __init__(self, keys: KeySet) -> None:
        count = MAX_GUESSED_BITS // keys.bits
        self.key_bits = keys.bits
        self._secrets, self._numbers = keys.secrets[:count], keys.numbers()[:count]
        self._hints = np.zeros((len(self._numbers), keys.bits), np.uint8)

    def wants(self, offset: int) -> bool:
        """Return True if some given key holds this bit of the stream, or a later one."""
        return bool(offset // self.key_bits <= self._numbers[-1])

    def learn(self, offset: int, hints: Array) -> None:
        """Store the hints for the stream's bits from `offset` on."""
        first, lead = divmod(offset, self.key_bits)
        trail = -(lead + len(hints)) % self.key_bits  # This fills up the last key.
        rows = np.pad(hints, (lead, trail)).reshape(-1, self.key_bits)
        start, stop = np.searchsorted(self._numbers, [first, first + len(rows)])
        self._hints[start:stop] |= rows[self._numbers[start:stop] - first]

    def test(self) -> KeyTest:
        """Guess each chunk of keys from the earlier chunks, and test whether that beats chance."""
        counts = np.zeros((_HINT_VALUES << _GUESS_HISTORY, 2), np.int64)
        right = done = 0
        while done < len(self._secrets):
            # The chunks start small, so that she also learns from a few keys.
            chunk = slice(done, done + min(1 + done // 4, 2**18 // self.key_bits))
            bits = np.unpackbits(self._secrets[chunk], axis=1)
            contexts = self._hints[chunk].astype(np.int32) << _GUESS_HISTORY | histories(
                bits, _GUESS_HISTORY
            )
            right += int((counts.argmax(axis=1)[contexts] == bits).sum())
            seen = (contexts << 1) | bits
            counts += np.bincount(seen.ravel(), minlength=counts.size).reshape(-1, 2)
            done = chunk.stop
        total = self._hints.size
        by_hint = counts.reshape(_HINT_VALUES, -1, 2).sum(axis=1)
        p_values = [count_p_value(right, total / 2, total), fair_bits_p_value(by_hint)]
        p = min(1.0, min(p_values) * len(p_values))
        located = np.count_nonzero(self._hints) / total
        result = (
            f"{right / total:.2%} of {total:,} bits right, where chance gives 50% ± "
            f"{total**-0.5:.2%}; the transcript locates {located:.0%} of them"
        )
        return KeyTest(name="Eve's guess", result=result, p_value=p, passed=p > FALSE_ALARM)
