"""Two machine instructions that numba lacks. They exist only inside kernels."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def _wide_product(_context: Any, _a: Any, _b: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, words: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(builder.zext(words[0], wide), builder.zext(words[1], wide))
        return builder.trunc(builder.lshr(product, ir.Constant(wide, 64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), emit


def _low_zeros(_context: Any, _word: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, words: Any) -> Any:
        return builder.cttz(words[0], ir.Constant(ir.IntType(1), 0))

    return types.uint64(types.uint64), emit


high_word = intrinsic(_wide_product)
trailing_zeros = intrinsic(_low_zeros)
