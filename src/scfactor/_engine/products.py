"""Products of a block with a thin dense matrix, in float64 SIMD registers.

LLVM does not keep a short row of run-time length in registers, so thin matrices are cut into panels of
`_WIDTH` columns, and a panel's row is one explicit vector. LLVM splits it to suit the processor.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from scfactor._engine.block import Block
from scfactor._engine.jit import kernel, plain

_WIDTH = 16
_CACHE_LINE = 64
_VECTOR = ir.VectorType(ir.DoubleType(), _WIDTH)


def as_panels(matrix: np.ndarray) -> np.ndarray:
    """A thin matrix in the form that `times` takes."""
    panels = _zero_panels(*matrix.shape)
    for index, panel in enumerate(panels):
        part = matrix[:, index * _WIDTH : (index + 1) * _WIDTH]
        panel[:, : part.shape[1]] = part
    return panels


def times(block: Block, panels: np.ndarray, n_columns: int) -> np.ndarray:
    """`block @ matrix`, for the panels of a matrix of `n_columns` columns."""
    panels = plain(panels, np.float64)
    if panels.shape[1:] != (block.n_cols, _WIDTH):
        raise ValueError(f"A block of {block.n_cols} columns does not fit panels of shape {panels.shape}.")
    product = _zero_panels(block.n_rows, n_columns)
    for panel, out in zip(panels, product, strict=True):
        _gather(*block.csr, panel, out)
    return _joined(product, n_columns)


def transposed_times(block: Block, matrix: np.ndarray) -> np.ndarray:
    """`block.T @ matrix`."""
    if len(matrix) != block.n_rows:
        raise ValueError(f"A block of {block.n_rows} rows does not fit a matrix of shape {matrix.shape}.")
    product = _zero_panels(block.n_cols, matrix.shape[1])
    for panel, out in zip(as_panels(matrix), product, strict=True):
        _scatter(*block.csr, panel, out)
    return _joined(product, matrix.shape[1])


def _zero_panels(n_rows: int, n_columns: int) -> np.ndarray:
    """Aligned, since a vector that straddles cache lines costs two accesses."""
    n_panels = -(-n_columns // _WIDTH)
    size = n_panels * n_rows * _WIDTH
    memory = np.zeros(size + _CACHE_LINE // 8)
    first = -memory.ctypes.data % _CACHE_LINE // 8
    return memory[first : first + size].reshape(n_panels, n_rows, _WIDTH)


def _joined(panels: np.ndarray, n_columns: int) -> np.ndarray:
    n_panels, n_rows, _ = panels.shape
    return panels.transpose(1, 0, 2).reshape(n_rows, n_panels * _WIDTH)[:, :n_columns]


class _PanelRow(types.Type):
    def __init__(self) -> None:
        super().__init__("scfactor.PanelRow")


@register_model(_PanelRow)
class _PanelRowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_ROW = _PanelRow()


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [args[1]])


@intrinsic
def _load(_context: Any, panel: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _ROW(panel, types.intp), generate


@intrinsic
def _store(_context: Any, panel: Any, row: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(panel, types.intp, _ROW), generate


@intrinsic
def _multiply_add(_context: Any, factor: Any, values: Any, total: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), args[0], ir.IntType(32)(0))
        everywhere = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _WIDTH)(None))
        shape = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, shape, f"llvm.fmuladd.v{_WIDTH}f64")
        return builder.call(fused, [everywhere, args[1], args[2]])

    return _ROW(types.float64, _ROW, _ROW), generate


@kernel
def _gather(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, panel: np.ndarray, out: np.ndarray) -> None:
    one = np.uint64(1)
    for i in range(len(indptr) - 1):
        # Two sums hide the latency of the multiply-add. `out` starts as zeros.
        even = odd = _load(out, i)
        p, end = np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        while p + one < end:
            even = _multiply_add(data[p], _load(panel, indices[p]), even)
            odd = _multiply_add(data[p + one], _load(panel, indices[p + one]), odd)
            p += one + one
        if p < end:
            even = _multiply_add(data[p], _load(panel, indices[p]), even)
        _store(out, i, _multiply_add(1.0, odd, even))


@kernel
def _scatter(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, panel: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(indptr) - 1):
        row = _load(panel, i)
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = indices[p]
            _store(out, j, _multiply_add(data[p], row, _load(out, j)))
