"""Tests of the keys on their own. They can show a fault, never prove that there is none."""

from collections.abc import Iterator
from math import comb

import numpy as np

from eavesdropper.keys.file import KeySet
from eavesdropper.report.model import KeyTest
from eavesdropper.statistics import FALSE_ALARM, count_p_value, fair_bits_p_value
from protocol.types import Array

MEMORY = 12  # bits
_CHUNK_BYTES = 2**15
_TESTS = 4


def uniformity_tests(keys: KeySet) -> list[KeyTest]:
    patterns = np.zeros(2 << MEMORY, np.int64)
    ones = np.zeros(keys.bits, np.int64)
    for bits in _chunks(keys.secrets):
        patterns += np.bincount((histories(bits, MEMORY) << 1 | bits).ravel(), None, len(patterns))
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
    step = _CHUNK_BYTES // secrets.shape[1]
    return (np.unpackbits(secrets[at : at + step], axis=1) for at in range(0, len(secrets), step))


def _balance(ones: Array, count: int) -> tuple[str, str, float]:
    total, found = count * len(ones), int(ones.sum())
    return "balance", f"{found / total:.3%} ones", count_p_value(found, total / 2, total)


def _patterns(patterns: Array) -> tuple[str, str, float]:
    p, memory = min(
        (fair_bits_p_value(patterns.reshape(-1, 2**memory, 2).sum(axis=0)), memory)
        for memory in range(1, MEMORY + 1)
    )
    memory = memory if p * MEMORY < 1 else MEMORY
    return "patterns", f"each bit, given up to {memory} before it", min(1.0, p * MEMORY)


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
