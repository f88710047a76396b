"""A block's rank is its number among all the arrangements of its histogram.

Read the block from the left. After i samples, with c of them equal to the last and s below it:

    rank += M·s/c        M *= i/c        (M: the arrangements of the samples so far)

Several samples are folded into machine words first, so that one pass over the long numbers does
rank += M·S/Q and M *= P/Q for all of them. Both divisions are exact.
"""

import numpy as np

from dyadkey.protocol.blocks.pascal import rank_bits, worthwhile
from dyadkey.protocol.kernel import high_word, kernel, trailing_zeros
from dyadkey.protocol.types import Array, Samples

Word = np.uint64


def rank_blocks(blocks: Samples, alphabet: int) -> tuple[Array, Array]:
    """Return each row's histogram, and its rank as little-endian bytes, in whole words."""
    count, block = blocks.shape
    if alphabet == 2 and worthwhile(count, block):
        ones, ranks = rank_bits(blocks)
        return np.column_stack([block - ones, ones]), ranks
    histograms = np.zeros((count, alphabet), np.uint16)
    ranks = np.zeros((count, block * (alphabet - 1).bit_length() // 64 + 3), Word)
    steps_a_word = 63 // max(1, (block - 1).bit_length())
    _rank(np.require(blocks, np.uint8, ["C", "W"]), steps_a_word, histograms, ranks)
    return histograms, ranks.astype("<u8", copy=False).view(np.uint8)


@kernel
def _rank(blocks: Samples, steps_a_word: int, histograms: Array, ranks: Array) -> None:
    block, binary = blocks.shape[1], histograms.shape[1] == 2
    arrangements = np.zeros(ranks.shape[1], Word)
    addend = np.zeros(ranks.shape[1], Word)
    sixteens = np.zeros(16, np.int64)  # a coarser histogram, to count smaller symbols quickly
    for row in range(len(blocks)):
        counts, rank = histograms[row], ranks[row]
        arrangements[:] = 0
        arrangements[0] = 1
        sixteens[:] = 0
        words, ones = 1, 0
        for start in range(0, block, steps_a_word):
            p, q, s = Word(1), Word(1), Word(0)
            for i in range(start, min(start + steps_a_word, block)):
                symbol = np.int64(blocks[row, i])
                if binary:
                    smaller = (i - ones) * symbol
                    equal = 1 + i - ones + (2 * ones - i) * symbol
                    ones += int(symbol)
                else:
                    smaller = sixteens[: symbol >> 4].sum()
                    for other in range(symbol & ~15, symbol):
                        smaller += counts[other]
                    sixteens[symbol >> 4] += 1
                    counts[symbol] += 1
                    equal = counts[symbol]
                s = s * Word(equal) + p * Word(smaller)
                p *= Word(i + 1)
                q *= Word(equal)

            # Multiply, and divide by the odd part of Q from the low word up (Jebelean's method).
            twos = trailing_zeros(q)
            odd = q >> twos
            inverse = (Word(3) * odd) ^ Word(2)
            for _ in range(4):
                inverse *= Word(2) - odd * inverse
            carry_p = carry_s = borrow_p = borrow_s = Word(0)
            for at in range(words + 1):
                word = arrangements[at]
                low = word * p + carry_p
                carry_p = high_word(word, p) + Word(low < carry_p)
                digit = (low - borrow_p) * inverse
                borrow_p = high_word(digit, odd) + Word(low < borrow_p)
                arrangements[at] = digit
                low = word * s + carry_s
                carry_s = high_word(word, s) + Word(low < carry_s)
                digit = (low - borrow_s) * inverse
                borrow_s = high_word(digit, odd) + Word(low < borrow_s)
                addend[at] = digit

            # Shift out the even part of Q, and add.
            addend[words + 1] = 0
            up, carry = Word(63) - twos, Word(0)
            for at in range(words + 1):
                above = arrangements[at + 1] << Word(1) << up
                arrangements[at] = arrangements[at] >> twos | above
                word = addend[at] >> twos | addend[at + 1] << Word(1) << up
                partial = rank[at] + word
                rank[at] = partial + carry
                carry = Word(partial < word) + Word(rank[at] < partial)
            if arrangements[words]:
                words += 1
        if binary:
            counts[0], counts[1] = block - ones, ones
