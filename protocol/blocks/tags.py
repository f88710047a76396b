"""Plain tags of blocks, for samples that may depend on each other. They are charged in full."""

import numpy as np
from gmpy2 import mpz

from protocol.blocks.rounds import BlockFormat
from protocol.hashing import Big, Hash
from protocol.packing import pack
from protocol.types import Samples


def plain_tags(form: BlockFormat, samples: Samples, h: Hash) -> list[Big]:
    blocks = samples.reshape(-1, form.block)
    padding = -form.block % 8  # so that each block starts on a byte
    width = (form.alphabet - 1).bit_length()
    data = pack(np.pad(blocks, ((0, 0), (padding, 0))), width)
    size = (form.block + padding) * width // 8
    return [h(mpz.from_bytes(data[at : at + size], "big")) for at in range(0, len(data), size)]


def plain_disclosure(rounds: int, hash_bits: int) -> int:
    """A tag and Bob's flag for each round."""
    return rounds * (hash_bits + 1)
