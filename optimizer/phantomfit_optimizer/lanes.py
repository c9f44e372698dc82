"""Vectors of 64 singles for compiled kernels, with + − × ÷ acting on each lane.

LLVM maps them onto the widest registers of any processor. Plain loops get at most 256 bits, keep
their sums in memory, and cannot turn a comparison into a bit mask. Nothing here runs outside a
kernel, and nothing checks an index.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, models, overload, register_model

LANES = 64

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_SINGLES = types.Array(types.float32, 1, "C")
_Emit = Callable[..., Any]


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Lanes()


def _instruction(signature: Any) -> Callable[[_Emit], Any]:
    """Make `emit(builder, *arguments)` callable from a kernel. An array arrives as its data."""

    def declare(emit: _Emit) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            arguments = [
                context.make_array(kind)(context, builder, value).data
                if kind == _SINGLES
                else value
                for kind, value in zip(signature.args, values, strict=True)
            ]
            return emit(builder, *arguments) or context.get_dummy_value()

        # Numba reads the number of arguments from the function itself.
        by_count = (
            lambda context, a: (signature, generate),
            lambda context, a, b: (signature, generate),
            lambda context, a, b, c: (signature, generate),
        )
        return intrinsic(by_count[len(signature.args) - 1])

    return declare


def _address(builder: Any, data: Any, start: Any) -> Any:
    return builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())


@_instruction(_LANES(_SINGLES, types.int64))
def load(builder: Any, data: Any, start: Any) -> Any:
    """`array[start : start + LANES]`."""
    return builder.load(_address(builder, data, start), align=4)


@_instruction(types.none(_SINGLES, types.int64, _LANES))
def save(builder: Any, data: Any, start: Any, lanes: Any) -> None:
    """`array[start : start + LANES] = lanes`."""
    builder.store(lanes, _address(builder, data, start), align=4)


@_instruction(_LANES(types.float32))
def repeat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


@_instruction(_LANES(types.uint64, _LANES, _LANES))
def where(builder: Any, mask: Any, a: Any, b: Any) -> Any:
    """`a` in the lanes whose bit is set, and `b` in the others."""
    return builder.select(builder.bitcast(mask, ir.VectorType(ir.IntType(1), LANES)), a, b)


@_instruction(_LANES(_LANES, _LANES))
def minimum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_instruction(_LANES(_LANES, _LANES))
def maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_instruction(types.uint64(_LANES, _LANES))
def at_most(builder: Any, a: Any, b: Any) -> Any:
    """Bit i is set if a[i] ≤ b[i], which NaN never is."""
    return builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(LANES))


@_instruction(types.int64(types.uint64))
def first_lane(builder: Any, mask: Any) -> Any:
    """The lowest bit that is set, or `LANES`."""
    return builder.cttz(mask, ir.IntType(1)(0))


@_instruction(types.int64(types.uint64))
def last_lane(builder: Any, mask: Any) -> Any:
    """The highest bit that is set, or −1."""
    return builder.sub(ir.IntType(LANES)(LANES - 1), builder.ctlz(mask, ir.IntType(1)(0)))


def _reduce(builder: Any, lanes: Any, name: str) -> Any:
    # Floats of one sign order as their bits do, and integers need no care for NaN.
    bits = builder.bitcast(lanes, ir.VectorType(ir.IntType(32), LANES))
    kind = ir.FunctionType(ir.IntType(32), [bits.type])
    reduce = get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.{name}.v{LANES}i32")
    return builder.bitcast(builder.call(reduce, [bits]), ir.FloatType())


@_instruction(types.float32(_LANES))
def least(builder: Any, lanes: Any) -> Any:
    """The least of lanes of which none is negative."""
    return _reduce(builder, lanes, "smin")


@_instruction(types.float32(_LANES))
def greatest(builder: Any, lanes: Any) -> Any:
    """The greatest of lanes of which at least one is not negative."""
    return _reduce(builder, lanes, "smax")


def _define(symbol: Any, name: str) -> None:
    apply = _instruction(_LANES(_LANES, _LANES))(
        lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])
    )
    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _LANES else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
