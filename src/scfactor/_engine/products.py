"""Products of a block with a thin dense matrix, which is cut into panels whose rows are SIMD values.

They are in float64, unless the caller's results are rounded to float32 anyway.
"""

import numpy as np

from scfactor._engine.block import Block
from scfactor._engine.jit import loop_kernel, plain
from scfactor._engine.simd import WIDTH, add_multiple, aligned_zeros, load, store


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
        _gather(*block.csr, panel, out)
    return _joined(product, n_columns)


def transposed_times(block: Block, matrix: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """`block.T @ matrix`."""
    if len(matrix) != block.n_rows:
        raise ValueError(f"A block of {block.n_rows} rows does not fit a matrix of shape {matrix.shape}.")
    product = _zero_panels(block.n_cols, matrix.shape[1], dtype)
    for panel, out in zip(as_panels(matrix, dtype), product, strict=True):
        _scatter(*block.csr, panel, out)
    return _joined(product, matrix.shape[1])


def _zero_panels(n_rows: int, n_columns: int, dtype: type) -> np.ndarray:
    return aligned_zeros((-(-n_columns // WIDTH), n_rows, WIDTH), dtype)


def _joined(panels: np.ndarray, n_columns: int) -> np.ndarray:
    n_panels, n_rows, _ = panels.shape
    return panels.transpose(1, 0, 2).reshape(n_rows, n_panels * WIDTH)[:, :n_columns]


@loop_kernel
def _gather(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, panel: np.ndarray, out: np.ndarray) -> None:
    one = np.uint64(1)
    for i in range(len(indptr) - 1):
        # Two sums hide the latency of the multiply-add. `out` starts as zeros.
        even = odd = load(out, i)
        p, end = np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        while p + one < end:
            even = add_multiple(even, data[p], load(panel, indices[p]))
            odd = add_multiple(odd, data[p + one], load(panel, indices[p + one]))
            p += one + one
        if p < end:
            even = add_multiple(even, data[p], load(panel, indices[p]))
        store(out, i, add_multiple(even, 1.0, odd))


@loop_kernel
def _scatter(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, panel: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(indptr) - 1):
        row = load(panel, i)
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = indices[p]
            store(out, j, add_multiple(load(out, j), data[p], row))
