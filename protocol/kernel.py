"""This module compiles hot loops, and adds some machine instructions that numba lacks."""

import zlib
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.dispatcher import Dispatcher
from numba.extending import _Intrinsic, intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])


def _helper_files(function: Callable[..., Any]) -> set[str]:
    """Return the files of the kernels and intrinsics that a function's module imports, and so
    on."""
    files = set()
    for value in function.__globals__.values():
        if isinstance(value, Dispatcher | _Intrinsic):
            helper = value.__wrapped__
            if helper.__globals__ is not function.__globals__:
                files |= {helper.__code__.co_filename, *_helper_files(helper)}
    return files


def kernel(function: Function) -> Function:
    """Compile a function on first use. It then releases the GIL, so the connection keeps running.

    Every first run waits for the compiler. It is slow on kernels that call others or allocate, and
    takes seconds over an assignment of an array to a slice.
    """
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    # numba names a cache after the function, and checks only the function's own file for edits.
    if helpers := _helper_files(function) - {function.__code__.co_filename}:
        sources = b"".join(Path(name).read_bytes() for name in sorted(helpers))
        function.__qualname__ += f"_{zlib.crc32(sources):08x}"
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # There is no writable folder for the cache.
        return cast(Function, numba.njit(**options)(function))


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


def _high_zeros(_context: Any, _word: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, words: Any) -> Any:
        return builder.ctlz(words[0], ir.Constant(ir.IntType(1), 0))

    return types.uint64(types.uint64), emit


def _population(_context: Any, _word: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, words: Any) -> Any:
        return builder.ctpop(words[0])

    return types.int64(types.uint64), emit


def _add_quads(_context: Any, _sums: Any, _to: Any, _at: Any, _table: Any, starts: Any) -> Any:
    """Set sums[to:] to sums[at:] plus table[start:] for every start, on a vector of four words."""
    words, quad = types.uint64[::1], ir.VectorType(ir.IntType(64), 4)

    def emit(context: Any, builder: Any, _: Any, operands: Any) -> None:
        sums, to, at, table, starts = operands

        def pointer(array: Any, start: Any) -> Any:
            data = context.make_array(words)(context, builder, array).data
            return builder.bitcast(builder.gep(data, [start]), quad.as_pointer())

        terms = [pointer(table, start) for start in cgutils.unpack_tuple(builder, starts)]
        values = [builder.load(term, align=8) for term in (pointer(sums, at), *terms)]
        builder.store(reduce(builder.add, values), pointer(sums, to), align=8)

    return types.none(words, types.intp, types.intp, words, starts), emit


def _unequal(_context: Any, first: Any, _at: Any, second: Any, _other_at: Any) -> Any:
    """Return a word whose bit i says whether first[at + i] != second[other_at + i]."""
    if not (first.layout == second.layout == "C" and first.dtype == second.dtype):
        return None

    def emit(context: Any, builder: Any, _: Any, operands: Any) -> Any:
        vector, loaded = ir.VectorType(ir.IntType(first.dtype.bitwidth), 64), []
        for kind, array, at in ((first, *operands[:2]), (second, *operands[2:])):
            start = builder.gep(context.make_array(kind)(context, builder, array).data, [at])
            loaded.append(builder.load(builder.bitcast(start, vector.as_pointer()), align=1))
        return builder.bitcast(builder.icmp_unsigned("!=", *loaded), ir.IntType(64))

    return types.uint64(first, types.intp, second, types.intp), emit


high_word = intrinsic(_wide_product)
trailing_zeros = intrinsic(_low_zeros)
leading_zeros = intrinsic(_high_zeros)
count_ones = intrinsic(_population)
add_quads = intrinsic(_add_quads)
unequal_bits = intrinsic(_unequal)
