"""What lets kernels run at the processor's width.

- Scalar functions made of arithmetic and bit casts only, so that loops over them vectorise.
- Sixteen numbers as one explicit value, which LLVM splits to suit the processor. It would not keep a short row of
  run-time length in registers.
- Calls to BLAS, and to a compiled loop by its address.
"""

import math
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, models, register_model

from scfactor._engine.jit import inline

f32 = np.float32
EXP_LIMIT = 80.0
FLOAT32_ERROR = 2e-6
"""The relative error of a float32 sum, such as η or a cell's loss."""


def _bit_cast(source: Any, target: Any) -> Any:
    def typer(_context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            return builder.bitcast(args[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typer)


as_float = _bit_cast(types.int32, types.float32)
_as_int = _bit_cast(types.float32, types.int32)


@inline
def fast_exp(x: np.float32) -> np.float32:
    """exp(x) = 2ⁿ · 2ᶠ with |f| ≤ ½, for x clipped to ±`EXP_LIMIT`."""
    x = x if x > f32(-EXP_LIMIT) else f32(-EXP_LIMIT)
    x = x if x < f32(EXP_LIMIT) else f32(EXP_LIMIT)
    n = np.rint(x * f32(1.4426950408889634))
    f = x * f32(1.4426950408889634) - n
    p = f32(1.5461444698e-4) * f + f32(1.3400428177e-3)
    p = p * f + f32(9.6180566785e-3)
    p = p * f + f32(5.5503272267e-2)
    p = p * f + f32(2.4022650922e-1)
    p = p * f + f32(6.9314720670e-1)
    p = p * f + f32(1.0)
    return p * as_float(np.int32((np.int32(n) + np.int32(127)) << np.int32(23)))


@inline
def fast_log1p(x: np.float32, excess: np.float32) -> np.float32:
    """log(x) = n log 2 + 2 atanh(s), for positive x. It is accurate near 1 because `excess`, x − 1, is given."""
    bits = _as_int(x)
    n = np.int32(np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23))
    f = excess if n == 0 else as_float(np.int32(bits - np.int32(n << np.int32(23)))) - f32(1.0)
    s = f / (f + f32(2.0))
    z = s * s
    series = f32(2.0) + z * (f32(2 / 3) + z * (f32(2 / 5) + z * (f32(2 / 7) + z * f32(2 / 9))))
    return f32(n) * f32(0.6931471805599453) + s * series


@inline
def fast_log(x: np.float32) -> np.float32:
    """Finite for any x, so that 0 · log(0) is 0."""
    return fast_log1p(x, x - f32(1.0))


WIDTH = 16
_CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """A vector that straddles cache lines costs two accesses."""
    size, item = math.prod(shape), np.dtype(dtype).itemsize
    memory: np.ndarray = np.zeros(size + _CACHE_LINE // item, dtype)
    first = -memory.__array_interface__["data"][0] % _CACHE_LINE // item
    return memory[first : first + size].reshape(shape)


def swapped(lanes: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """A copy with the first two of three axes exchanged. Rows of `WIDTH` move as single items, which is much faster."""
    out = np.empty((lanes.shape[1], len(lanes), WIDTH), lanes.dtype) if out is None else out
    row = f"V{WIDTH * lanes.itemsize}"
    out.view(row)[..., 0] = lanes.view(row)[..., 0].T
    return out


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
def zeros(_context: Any, array: Any) -> Any:
    """Of the type that a row of the array has."""

    def generate(context: Any, _builder: Any, signature: Any, _args: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return _Lanes(array.dtype)(array), generate


@intrinsic
def column(_context: Any, matrix: Any, index: Any) -> Any:
    """A column of a contiguous matrix of at most `WIDTH` rows, whose last row fills the other lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, lanes = context.make_array(signature.args[0])(context, builder, args[0]), signature.return_type
        (n_rows, length), values = cgutils.unpack_tuple(builder, array.shape), context.get_value_type(lanes)(None)
        for lane in map(length.type, range(WIDTH)):
            row = builder.select(builder.icmp_signed("<", lane, n_rows), lane, builder.sub(n_rows, length.type(1)))
            start = builder.gep(array.data, [builder.mul(row, length)])
            values = builder.insert_element(values, builder.load(builder.gep(start, [args[1]])), lane)
        return values

    return _Lanes(matrix.dtype)(matrix, types.intp), generate


TILE_ROWS, TILE_COLUMNS = 8, 4


@intrinsic
def turn_tile(_context: Any, matrix: Any, rows: Any, first_column: Any, out: Any, first_row: Any) -> Any:
    """out[c, p] = matrix[rows[p], c], for `TILE_ROWS` of p and `TILE_COLUMNS` of c. All arrays are contiguous."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, picks, target = (context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1, 3))
        index, element = args[2].type, context.get_value_type(signature.args[0].dtype)

        def place(array: Any, row: Any, column: Any, size: int) -> Any:
            at = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), column)
            return builder.bitcast(builder.gep(array.data, [at]), ir.VectorType(element, size).as_pointer())

        def mixed(first: Any, second: Any, order: list[int]) -> Any:
            return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(order))(order))

        def part(p: int) -> Any:
            row = builder.load(builder.gep(picks.data, [builder.add(args[4], index(p))]))
            return builder.load(place(source, builder.zext(row, index), args[2], TILE_COLUMNS), align=4)

        # Rows p and p + 4 share a vector, so that no shuffle crosses its halves.
        vectors = [mixed(part(p), part(p + 4), list(range(8))) for p in range(4)]
        for low, pairs in (
            ([0, 8, 1, 9, 4, 12, 5, 13], [(0, 1), (2, 3)]),
            ([0, 1, 8, 9, 4, 5, 12, 13], [(0, 2), (1, 3)]),
        ):
            vectors = [mixed(vectors[a], vectors[b], [at + by for at in low]) for a, b in pairs for by in (0, 2)]
        for c, values in enumerate(vectors):
            builder.store(values, place(target, builder.add(args[2], index(c)), args[4], TILE_ROWS), align=4)
        return context.get_dummy_value()

    return types.none(matrix, rows, types.intp, out, types.intp), generate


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


# Linking by name, rather than by address, keeps the kernels cacheable.
_SGEMM = "scfactor_sgemm"
llvmlite.binding.add_symbol(_SGEMM, get_cython_function_address("scipy.linalg.cython_blas", "sgemm"))


@intrinsic
def gemm(_context: Any, a: Any, flip_a: Any, b: Any, flip_b: Any, keep: Any, out: Any) -> Any:
    """out = op(a) @ op(b) + keep · out, for non-empty float32 matrices whose rows are contiguous.

    Unlike `np.dot` it accumulates, takes slices of columns without a copy, and compiles at once.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right, result = (context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 2, 5))
        byte = ir.IntType(8)

        def reference(value: Any) -> Any:
            return builder.bitcast(cgutils.alloca_once_value(builder, value), cgutils.voidptr_t)

        def matrix(array: Any) -> list[Any]:
            stride, width = builder.extract_value(array.strides, 0), builder.extract_value(array.shape, 1)
            lead = builder.sdiv(stride, stride.type(4))
            lead = builder.select(builder.icmp_signed(">", lead, width), lead, width)
            return [builder.bitcast(array.data, cgutils.voidptr_t), reference(lead)]

        rows, columns = cgutils.unpack_tuple(builder, result.shape)
        inner = builder.select(args[1], *cgutils.unpack_tuple(builder, left.shape))
        # BLAS is column-major, so it is asked for the transpose: op(b)ᵀ op(a)ᵀ.
        flips = [reference(builder.select(args[i], byte(ord("T")), byte(ord("N")))) for i in (3, 1)]
        sizes = [reference(size) for size in (columns, rows, inner)]
        values = [*flips, *sizes, reference(ir.FloatType()(1)), *matrix(right), *matrix(left)]
        values += [reference(args[4]), *matrix(result)]
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(values))
        builder.call(cgutils.get_or_insert_function(builder.module, kind, _SGEMM), values)
        return context.get_dummy_value()

    if any(matrix.dtype != types.float32 or matrix.ndim != 2 for matrix in (a, b, out)):
        return None
    return types.none(a, types.boolean, b, types.boolean, types.float32, out), generate


@intrinsic
def call_on_vectors(_context: Any, address: Any, length: Any, vectors: Any) -> Any:
    """Call `void f(intp length, T *vector, ...)` at `address`, with a tuple of contiguous vectors."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arrays = zip(signature.args[2], cgutils.unpack_tuple(builder, args[2]), strict=True)
        values = [args[1], *(context.make_array(kind)(context, builder, array).data for kind, array in arrays)]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)
        return context.get_dummy_value()

    return types.none(types.intp, types.intp, vectors), generate
