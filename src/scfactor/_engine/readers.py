"""Readers: functions that give a range of rows of a matrix, in memory or on disk, as a block."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from scfactor._engine.block import Block, as_block, block_from_csr, stack

Reader = Callable[[int, int], Block]

# Rows are read in pieces of at most this many entries before the unwanted genes are dropped.
_ENTRIES_PER_READ = 2**22


@dataclass(frozen=True)
class RowSubset:
    """Some rows of a matrix on disk, in any order, as a view of a backed file has them."""

    matrix: Any
    rows: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.matrix.shape[1]


def is_dask(matrix: Any) -> bool:
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(matrix, module.Array)


def make_reader(matrix: Any, columns: np.ndarray | None) -> Reader:
    """A reader of the chosen columns (ascending) of `matrix`."""
    if isinstance(matrix, RowSubset):
        return partial(_read_subset, make_reader(matrix.matrix, columns), matrix.rows)
    if sparse.issparse(matrix):
        if matrix.format != "csr":
            # Rows cannot be cut from other formats cheaply, so the chosen genes are converted once.
            return as_block(matrix if columns is None else matrix.tocsc()[:, columns]).rows
        parts = (matrix.indptr, matrix.indices, matrix.data)
        return partial(_read_csr, *parts, matrix.shape[1], columns)
    if is_dask(matrix):
        return lambda first, last: as_block(matrix[first:last].compute(), columns)
    if hasattr(matrix, "group"):
        if matrix.format != "csr":
            raise ValueError(CSC_ON_DISK)
        indptr, indices, data = (matrix.group[name] for name in ("indptr", "indices", "data"))
        return partial(_read_csr, _slice(indptr, slice(None)), indices, data, matrix.shape[1], columns)
    return partial(_read_dense, matrix, columns)


CSC_ON_DISK = (
    "The matrix is stored by gene (CSC), so its cells cannot be streamed. Convert it once: "
    "`adata = adata.to_memory(); adata.X = adata.X.tocsr(); adata.write_h5ad(new_path)`. "
    "If it does not fit in memory, convert slices of cells and join them with "
    "`anndata.experimental.concat_on_disk`."
)


def _slice(array: Any, span: slice) -> np.ndarray:
    try:
        return array[span]
    except (OSError, RuntimeError, ValueError) as error:
        raise OSError(f"The matrix cannot be read: its file is closed, truncated or damaged ({error}).") from error


def _read_csr(
    indptr: np.ndarray,
    indices: Any,
    data: Any,
    n_cols: int,
    columns: np.ndarray | None,
    first: int,
    last: int,
) -> Block:
    pieces: list[Block] = []
    while first < last or not pieces:
        low = int(indptr[first])
        fitting = int(np.searchsorted(indptr[first : last + 1], low + _ENTRIES_PER_READ, "right")) - 1
        stop = min(last, first + max(fitting, 1))
        span = slice(low, int(indptr[stop]))
        local = indptr[first : stop + 1] - indptr[first]
        pieces.append(block_from_csr(local, _slice(indices, span), _slice(data, span), n_cols, columns))
        first = stop
    return stack(pieces)


def _read_dense(matrix: Any, columns: np.ndarray | None, first: int, last: int) -> Block:
    step = max(1, _ENTRIES_PER_READ // max(1, matrix.shape[1]))
    spans = (slice(row, min(row + step, last)) for row in range(first, last, step))
    return stack([as_block(_slice(matrix, span), columns) for span in spans])


def _read_subset(read: Reader, rows: np.ndarray, first: int, last: int) -> Block:
    wanted, order = np.unique(rows[first:last], return_inverse=True)
    # Rows that lie close together are read as one range.
    breaks = np.flatnonzero((np.diff(wanted) > 64) | (np.diff(wanted // 4096) > 0)) + 1
    runs = [read(int(run[0]), int(run[-1]) + 1).take(run - run[0]) for run in np.split(wanted, breaks)]
    return stack(runs).take(order)
