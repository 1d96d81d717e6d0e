"""Products of a block with a thin dense matrix, which is cut into panels whose rows are SIMD values.

They are in float64, unless the caller's results are rounded to float32 anyway.
"""

import numpy as np

from scfactor._engine.block import Block
from scfactor._engine.jit import inline, loop_kernel, plain
from scfactor._engine.simd import WIDTH, add_multiple, aligned_zeros, load, store, swapped, zeros

# A panel beyond this size misses the core's cache, so one part of all the block's rows is taken after another.
_PART_BYTES, _MOST_PARTS = 2**18, 8


def as_panels(matrix: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """A thin matrix in the form that `times` takes."""
    panels = _zero_panels(len(matrix), matrix.shape[1], dtype)
    for index, panel in enumerate(panels):
        part = matrix[:, index * WIDTH : (index + 1) * WIDTH]
        panel[:, : part.shape[1]] = part
    return panels


def times(block: Block, panels: np.ndarray, n_columns: int) -> np.ndarray:
    """`block @ matrix`, for the panels of a matrix of `n_columns` columns."""
    if panels.shape[1:] != (block.n_cols, WIDTH):
        raise ValueError(f"A block of {block.n_cols} columns does not fit panels of shape {panels.shape}.")
    product = _zero_panels(block.n_rows, n_columns, panels.dtype.type)
    for panel, out in zip(plain(panels), product, strict=True):
        _gather(*block.csr, _n_parts(panel), panel, out)
    return _joined(product, n_columns)


def transposed_times(block: Block, matrix: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """`block.T @ matrix`."""
    if len(matrix) != block.n_rows:
        raise ValueError(f"A block of {block.n_rows} rows does not fit a matrix of shape {matrix.shape}.")
    product = _zero_panels(block.n_cols, matrix.shape[1], dtype)
    for panel, out in zip(as_panels(matrix, dtype), product, strict=True):
        _scatter(*block.csr, _n_parts(out), panel, out)
    return _joined(product, matrix.shape[1])


def _n_parts(panel: np.ndarray) -> int:
    return min(-(-panel.nbytes // _PART_BYTES), _MOST_PARTS)


def _zero_panels(n_rows: int, n_columns: int, dtype: type) -> np.ndarray:
    return aligned_zeros((-(-n_columns // WIDTH), n_rows, WIDTH), dtype)


def _joined(panels: np.ndarray, n_columns: int) -> np.ndarray:
    return swapped(panels).reshape(panels.shape[1], len(panels) * WIDTH)[:, :n_columns]


@inline
def _span(indptr: np.ndarray, row: int, part: int, n_parts: int) -> tuple[np.uint64, np.uint64]:
    start, length = indptr[row], indptr[row + 1] - indptr[row]
    return np.uint64(start + length * part // n_parts), np.uint64(start + length * (part + 1) // n_parts)


@loop_kernel
def _gather(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, n_parts: int, panel: np.ndarray, out: np.ndarray
) -> None:
    one = np.uint64(1)
    for part in range(n_parts):
        for i in range(len(indptr) - 1):
            # Two sums hide the latency of the multiply-add.
            even, odd = load(out, i), zeros(out)
            p, end = _span(indptr, i, part, n_parts)
            while p + one < end:
                even = add_multiple(even, data[p], load(panel, indices[p]))
                odd = add_multiple(odd, data[p + one], load(panel, indices[p + one]))
                p += one + one
            if p < end:
                even = add_multiple(even, data[p], load(panel, indices[p]))
            store(out, i, add_multiple(even, 1.0, odd))


@loop_kernel
def _scatter(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, n_parts: int, panel: np.ndarray, out: np.ndarray
) -> None:
    for part in range(n_parts):
        for i in range(len(indptr) - 1):
            row, (first, end) = load(panel, i), _span(indptr, i, part, n_parts)
            for p in range(first, end):
                j = indices[p]
                store(out, j, add_multiple(load(out, j), data[p], row))
