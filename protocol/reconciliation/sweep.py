"""One pass of layered belief propagation, on log-likelihood ratios in 16-bit integers.

A check answers its least sure bit with the sum-product of all the others, and every other bit
with the sum-product of all of them. That is the approximate-min* rule, and it is nearly exact.
"""

from protocol.kernel import kernel
from protocol.reconciliation.lanes import (
    WIDTH,
    Lanes,
    add,
    every,
    excess,
    if_equal,
    load,
    maximum,
    minimum,
    mul,
    shift_right,
    store,
    sub,
    xor,
)
from protocol.types import Array

NAT = 46  # a log-likelihood ratio of 1
STRONGEST = 20 * NAT  # of a message: a belief of degree 34 still fits in 16 bits

_REACH = 172  # ln(1 + e^−d) is about max(0, _REACH − d)² / 2^10 in these units


@kernel
def _box_plus(a: Lanes, b: Lanes) -> Lanes:
    """a ⊞ b = min(a, b) − ln(1 + e^−|a − b|) + ln(1 + e^−(a + b)), for a, b ≥ 0."""
    low, high = minimum(a, b), maximum(a, b)
    near = excess(every(_REACH), sub(high, low))
    far = excess(every(_REACH), add(high, low))
    squares = mul(add(near, far), sub(near, far))
    return sub(low, shift_right(add(squares, every(512)), every(10)))


@kernel
def sweep(
    starts: Array,
    origins: Array,
    shifts: Array,
    span: int,
    signs: Array,
    beliefs: Array,
    messages: Array,
    agreement: Array,
) -> None:
    """Update every check once. `agreement` gets how surely each is met, or ~ that if it is not.

    An edge's column is `span` beliefs from its origin, with WIDTH more wrapped around either end.
    """
    for row in range(len(starts) - 1):
        first, end = starts[row], starts[row + 1]
        for k in range(0, span, WIDTH):
            base = first * span + k * (end - first) - first * WIDTH  # messages lie in order of use
            sign = load(signs, row * span + k)
            least, rest = every(2 * STRONGEST), every(STRONGEST)
            for edge in range(first, end):
                at = origins[edge] + ((shifts[edge] + k) & (span - 1))
                heard = sub(load(beliefs, at), load(messages, base + edge * WIDTH))
                store(messages, base + edge * WIDTH, heard)
                size = maximum(heard, sub(every(0), heard))
                sign = xor(sign, heard)
                rest = _box_plus(rest, maximum(least, size))
                least = minimum(least, size)
            whole = _box_plus(rest, least)
            store(agreement, row * span + k, xor(whole, shift_right(sign, every(15))))
            for edge in range(first, end):
                at = origins[edge] + ((shifts[edge] + k) & (span - 1))
                heard = load(messages, base + edge * WIDTH)
                size = if_equal(maximum(heard, sub(every(0), heard)), least, rest, whole)
                flip = shift_right(xor(sign, heard), every(15))
                answer = sub(xor(size, flip), flip)
                store(messages, base + edge * WIDTH, answer)
                store(beliefs, at, add(heard, answer))
        for edge in range(first, end):
            at = origins[edge] + (shifts[edge] & (WIDTH - 1))
            store(beliefs, at - WIDTH, load(beliefs, at + span - WIDTH))
            store(beliefs, at + span, load(beliefs, at))
