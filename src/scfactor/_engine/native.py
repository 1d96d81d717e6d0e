"""Calls out of kernels: to BLAS, and to a compiled callback by its address."""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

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
