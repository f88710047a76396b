"""These work on many long numbers at once. Each number is a row of 64-bit words, lowest first."""

from collections.abc import Sequence

import numpy as np

from dyadkey.protocol.amplification import Big
from dyadkey.protocol.kernel import high_word, kernel, leading_zeros
from dyadkey.protocol.types import Array, Bits


def words_for(bits: int) -> int:
    return -(-bits // 64)


def as_rows(numbers: Sequence[Big], words: int) -> Array:
    data = bytearray().join(number.to_bytes(8 * words, "little") for number in numbers)
    return np.frombuffer(data, "<u8").reshape(len(numbers), words)


@kernel
def bit_field(numbers: Array, start: int, bits: int) -> Array:
    """Return so many bits of each number, from bit `start` up."""
    u = np.uint64
    field = np.zeros((len(numbers), -(-bits // 64)), np.uint64)
    first, shift = start // 64, u(start % 64)
    for row in range(len(numbers)):
        for at in range(min(field.shape[1], numbers.shape[1] - first)):
            above = numbers[row, first + at + 1] if first + at + 1 < numbers.shape[1] else u(0)
            field[row, at] = numbers[row, first + at] >> shift | above << u(1) << u(63) - shift
        if bits % 64:
            field[row, -1] &= (u(1) << u(bits % 64)) - u(1)
    return field


def multiply_add(numbers: Array, factor: Array, addend: Array, lowest: int = 0) -> Array:
    """Return number·factor + addend, cut to as many words as the factor and the addend each have.

    Only the words from `lowest` up are right. Nearly always, two more settle the carry into those.
    """
    skipped = max(0, lowest - 2)
    results = _multiply_add(numbers, factor, addend, skipped)
    if skipped:  # What was left out adds less than skipped + 2 to this word.
        unsure = np.flatnonzero(results[:, skipped + 1] >= 2**64 - skipped - 2)
        results[unsure] = _multiply_add(numbers[unsure], factor, addend, 0)
    return results


@kernel
def _multiply_add(numbers: Array, factor: Array, addend: Array, skipped: int) -> Array:
    """Multiply and add, but leave out the products of two words that start below word `skipped`."""
    u = np.uint64
    results = np.empty((len(numbers), len(factor)), np.uint64)
    for row in range(len(numbers)):
        for at in range(len(addend)):
            results[row, at] = addend[at]
        for place in range(min(numbers.shape[1], len(factor))):
            digit, carry = numbers[row, place], u(0)
            for at in range(max(0, skipped - place), len(factor) - place):
                product = digit * factor[u(at)]
                partial = product + results[row, u(place + at)]
                total = partial + carry
                results[row, u(place + at)] = total
                carry = high_word(digit, factor[u(at)]) + u(partial < product) + u(total < partial)
    return results


@kernel
def is_below(numbers: Array, bounds: Array) -> Array:
    below = np.zeros(len(numbers), np.bool_)
    for row in range(len(numbers)):
        for at in range(numbers.shape[1]):
            if numbers[row, at] != bounds[row, at]:
                below[row] = numbers[row, at] < bounds[row, at]
    return below


@kernel
def highest_difference(numbers: Array, others: Array, which: Array) -> Array:
    """Return the highest bit in which each number differs from `others[which[row]]`, or -1."""
    places = np.full(len(numbers), -1, np.int64)
    for row in range(len(numbers)):
        for at in range(numbers.shape[1] - 1, -1, -1):
            difference = numbers[row, at] ^ others[which[row], at]
            if difference:
                places[row] = 64 * at + 63 - np.int64(leading_zeros(difference))
                break
    return places


def low_bits(numbers: Array, rows: Array, lengths: Array) -> Bits:
    """Return the low `lengths[i]` bits of each row `rows[i]`, end to end, and each low bit
    first."""
    lengths = lengths.astype(np.int64)
    if len(lengths) and not 0 <= lengths.min() <= lengths.max() <= 64 * numbers.shape[1]:
        raise ValueError("a length is outside the number")
    total = int(lengths.sum())
    stream = np.zeros(total // 64 + 2, "<u8")
    _concatenate(numbers, rows.astype(np.int64), lengths, stream)
    return np.unpackbits(stream.view(np.uint8), count=total, bitorder="little")


@kernel
def _concatenate(numbers: Array, rows: Array, lengths: Array, stream: Array) -> None:
    u, end = np.uint64, 0
    for i, length in enumerate(lengths):
        first, shift = end // 64, u(end % 64)
        for at in range(-(-length // 64)):
            word = numbers[rows[i], at] & ~u(0) >> u(max(0, 64 * (at + 1) - length))
            stream[first + at] |= word << shift
            stream[first + at + 1] = word >> u(1) >> u(63) - shift
        end += length
