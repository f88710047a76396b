"""Each operation on stored strings of bits is compared with the same one on text."""

import numpy as np
import pytest

from dyadkey.service.pool import bit_strings


def text_of(bits):
    return "".join(map(str, bits))


def stored(text):
    return int(f"1{text}", 2).to_bytes(len(text) // 8 + 1)


@pytest.mark.parametrize("length", [*range(18), 500])
def test_each_operation_is_that_on_text(length):
    random = np.random.default_rng(length)
    bits = random.integers(0, 2, length, np.uint8)
    text, encoded = text_of(bits), bit_strings.encode(bits)
    assert encoded == stored(text) and bit_strings.length(encoded) == length
    for count in range(18):
        head = text_of(random.integers(0, 2, count))
        assert bit_strings.join(stored(head), encoded) == stored(head + text)
    for size in range(length // 8 + 1):
        first = np.packbits(bits[: 8 * size]).tobytes()
        assert bit_strings.split(encoded, size) == (first, stored(text[8 * size :]))
    stream = random.integers(0, 256, len(encoded), np.uint8)
    mixed = text_of(bits ^ np.unpackbits(stream, count=length))
    assert bit_strings.xor(encoded, stream.tobytes()) == stored(mixed)
