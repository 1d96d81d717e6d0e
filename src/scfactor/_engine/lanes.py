"""Sixteen numbers as one explicit SIMD value, for kernels.

LLVM does not keep a short row of run-time length in registers. It splits these vectors to suit the processor.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 16
_CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """A vector that straddles cache lines costs two accesses."""
    size, item = math.prod(shape), np.dtype(dtype).itemsize
    memory: np.ndarray = np.zeros(size + _CACHE_LINE // item, dtype)
    first = -memory.__array_interface__["data"][0] % _CACHE_LINE // item
    return memory[first : first + size].reshape(shape)


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"scfactor.Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Any) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), WIDTH))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    vector = context.get_value_type(_Lanes(signature.args[0].dtype))
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [args[1]])


def _fused(builder: Any, first: Any, second: Any, total: Any) -> Any:
    name = f"llvm.fmuladd.v{WIDTH}f{64 if total.type.element == ir.DoubleType() else 32}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(total.type, [total.type] * 3), name)
    return builder.call(function, [first, second, total])


@intrinsic
def load(_context: Any, array: Any, row: Any) -> Any:
    """A row of a contiguous array that is `WIDTH` wide."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return _Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def store(_context: Any, array: Any, row: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, values), generate


@intrinsic
def add_multiple(_context: Any, total: Any, factor: Any, values: Any) -> Any:
    """total + factor · values, for one number as the factor."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        first = builder.insert_element(args[0].type(ir.Undefined), args[1], ir.IntType(32)(0))
        everywhere = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))
        return _fused(builder, everywhere, args[2], args[0])

    return total(total, total.dtype, values), generate


@intrinsic
def subtract_product(_context: Any, total: Any, first: Any, second: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return _fused(builder, builder.fneg(args[1]), args[2], args[0])

    return total(total, first, second), generate


@intrinsic
def multiply(_context: Any, first: Any, second: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.fmul(*args)

    return first(first, second), generate
