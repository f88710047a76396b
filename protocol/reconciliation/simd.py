"""LLVM maps these vectors of 16-bit integers and of floats onto the processor's own vectors.

A loop that numba vectorises by itself keeps its running values in memory. With these types they
stay in registers. The functions exist only inside kernels, and none checks bounds.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.core.datamodel import default_manager
from numba.extending import intrinsic, models, register_model

WIDTH = 32

Vector: TypeAlias = Any
FloatVector: TypeAlias = Any


class _VectorType(types.Type):  # type: ignore[misc]
    pass


_LANES = _VectorType("lanes")
_FLOATS = _VectorType("float lanes")
_ARRAY = types.int16[::1]
_VECTOR = ir.VectorType(ir.IntType(16), WIDTH)
_FLOAT_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_PAIRS = ir.VectorType(ir.IntType(32), WIDTH // 2)
_LAYOUTS = {_LANES: _VECTOR, _FLOATS: _FLOAT_VECTOR}
register_model(_VectorType)(lambda owner, kind: models.PrimitiveModel(owner, kind, _LAYOUTS[kind]))


def _instruction(signature: Any, emit: Callable[..., Any]) -> Any:
    """Return a function that compiles to `emit(builder, *operands)`."""
    typed = signature, lambda _context, builder, _signature, operands: emit(builder, *operands)
    by_arity = (
        lambda _, a: typed,
        lambda _, a, b: typed,
        lambda _, a, b, c: typed,
        lambda _, a, b, c, d: typed,
    )
    return intrinsic(by_arity[len(signature.args) - 1])


def _binary(emit: Callable[..., Any]) -> Any:
    return _instruction(_LANES(_LANES, _LANES), emit)


def _builtin(name: str) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR, _VECTOR])
        function = get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}i16")
        return builder.call(function, [a, b])

    return _binary(emit)


def _address(builder: Any, array: Any, at: Any) -> Any:
    data = builder.extract_value(array, default_manager[_ARRAY].get_field_position("data"))
    return builder.bitcast(builder.gep(data, [at]), _VECTOR.as_pointer())


def _load(builder: Any, array: Any, at: Any) -> Any:
    return builder.load(_address(builder, array, at), align=2)


def _store(builder: Any, array: Any, at: Any, value: Any) -> None:
    builder.store(value, _address(builder, array, at), align=2)


def _every(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _if_equal(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.icmp_signed("==", a, b), then, otherwise)


def _pick(builder: Any, a: Any, b: Any, indices: range | list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(indices))(list(indices)))


def _widen(builder: Any, lanes: Any) -> Any:
    """Emit floats with these upper 16 bits: even lanes first, so that no register is shuffled."""
    pairs = builder.bitcast(lanes, _PAIRS)
    even, odd = builder.shl(pairs, _PAIRS(16)), builder.and_(pairs, _PAIRS(-(2**16)))
    return builder.bitcast(_pick(builder, even, odd, range(WIDTH)), _FLOAT_VECTOR)


def _narrow(builder: Any, floats: Any) -> Any:
    words = builder.bitcast(floats, ir.VectorType(ir.IntType(32), WIDTH))
    even, odd = (_pick(builder, words, words, range(k, k + WIDTH // 2)) for k in (0, WIDTH // 2))
    pairs = builder.or_(builder.lshr(even, _PAIRS(16)), builder.and_(odd, _PAIRS(-(2**16))))
    return builder.bitcast(pairs, _VECTOR)


def _add_product(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(a, builder.fmul(b, c, flags=["contract"]), flags=["contract"])


load = _instruction(_LANES(_ARRAY, types.intp), _load)
store = _instruction(types.none(_ARRAY, types.intp, _LANES), _store)
every = _instruction(_LANES(types.int16), _every)
if_equal = _instruction(_LANES(_LANES, _LANES, _LANES, _LANES), _if_equal)
add = _binary(ir.IRBuilder.add)
sub = _binary(ir.IRBuilder.sub)
mul = _binary(ir.IRBuilder.mul)
both = _binary(ir.IRBuilder.and_)
xor = _binary(ir.IRBuilder.xor)
shift_right = _binary(ir.IRBuilder.ashr)
minimum = _builtin("smin")
maximum = _builtin("smax")
clipped_add = _builtin("sadd.sat")
clipped_sub = _builtin("ssub.sat")
excess = _builtin("usub.sat")  # max(0, a − b), of unsigned numbers
widen = _instruction(_FLOATS(_LANES), _widen)  # the floats that have these upper 16 bits
narrow = _instruction(_LANES(_FLOATS), _narrow)  # the upper 16 bits of each float
add_product = _instruction(_FLOATS(_FLOATS, _FLOATS, _FLOATS), _add_product)  # a + b·c
