"""The one form in which kernels see data, and the conversion of any matrix to it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from scfactor._engine.jit import exact_kernel, plain


@dataclass(frozen=True)
class Block:
    """Consecutive rows as CSR: float32, sorted, with no repeated index and no stored zero.

    The arrays may be the caller's own memory, so nothing writes to them.
    """

    indptr: np.ndarray  # int64, from 0
    indices: np.ndarray  # int32
    data: np.ndarray  # float32
    n_cols: int
    start: int = 0
    """Position of the first row in its source."""
    layers: Mapping[str, Block] = field(default_factory=dict)
    """The same rows and columns of the source's companion matrices."""

    @property
    def n_rows(self) -> int:
        return len(self.indptr) - 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_rows, self.n_cols

    @property
    def csr(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.indptr, self.indices, self.data

    @property
    def own_bytes(self) -> int:
        """Memory that keeping this block costs: a slice of a much larger array is free."""
        own = (part for part in self.csr if getattr(part.base, "nbytes", 0) <= 1.5 * part.nbytes + 8)
        return sum(part.nbytes for part in own) + sum(layer.own_bytes for layer in self.layers.values())

    def to_matrix(self) -> sparse.csr_matrix:
        # Matching index types keep scipy from copying the indices.
        indptr = self.indptr.astype(np.int32) if len(self.data) < 2**31 else self.indptr
        return sparse.csr_matrix((self.data, self.indices, indptr), shape=(self.n_rows, self.n_cols))

    def rows(self, first: int, last: int) -> Block:
        """A range of rows, sharing this block's memory."""
        span = slice(self.indptr[first], self.indptr[last])
        indptr = self.indptr[first : last + 1] - self.indptr[first]
        layers = {name: layer.rows(first, last) for name, layer in self.layers.items()}
        return Block(indptr, self.indices[span], self.data[span], self.n_cols, self.start + first, layers)

    def columns(self, columns: np.ndarray) -> Block:
        """A copy of the given columns (ascending)."""
        layers = {name: layer.columns(columns) for name, layer in self.layers.items()}
        return replace(block_from_csr(*self.csr, self.n_cols, columns), start=self.start, layers=layers)

    def take(self, rows: np.ndarray) -> Block:
        """A copy of the given rows."""
        part = self.to_matrix()[rows]
        layers = {name: layer.take(rows) for name, layer in self.layers.items()}
        indices = part.indices.astype(np.int32, copy=False)
        return Block(part.indptr.astype(np.int64), indices, part.data, self.n_cols, self.start, layers)


def stack(blocks: Sequence[Block]) -> Block:
    """The blocks' rows, one after another."""
    first = blocks[0]
    if len(blocks) == 1:
        return first
    indptr = np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)]).cumsum()
    indices = np.concatenate([block.indices for block in blocks])
    data = np.concatenate([block.data for block in blocks])
    layers = {name: stack([block.layers[name] for block in blocks]) for name in first.layers}
    return Block(indptr, indices, data, first.n_cols, first.start, layers)


def as_block(matrix: Any, columns: np.ndarray | None = None) -> Block:
    """The chosen columns (ascending) of a dense or sparse matrix in memory."""
    if sparse.issparse(matrix):
        csr = matrix.tocsr()
        return block_from_csr(csr.indptr, csr.indices, csr.data, csr.shape[1], columns)
    dense = np.ma.filled(matrix.astype(np.float64), np.nan) if np.ma.isMaskedArray(matrix) else matrix
    dense = plain(np.asarray(dense) if columns is None else np.asarray(dense)[:, columns], np.float32)
    indptr, indices, data = _compress(dense, np.count_nonzero(dense))
    return Block(indptr, indices, data, dense.shape[1])


def block_from_csr(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, n_cols: int, columns: np.ndarray | None
) -> Block:
    """The chosen columns (ascending) of the rows that `indptr` delimits. Clean input is not copied."""
    span = slice(indptr[0], indptr[-1])
    indptr = indptr.astype(np.int64) - indptr[0]
    indices, data = plain(indices[span], np.int32), plain(data[span], np.float32)
    if len(indices) != indptr[-1] or len(data) != indptr[-1] or not _in_bounds(indptr, indices, n_cols):
        raise ValueError("The sparse matrix is damaged: its indices do not fit its shape.")
    if columns is not None:
        position = np.full(n_cols, -1, np.int32)
        position[columns] = np.arange(len(columns))
        (indptr, indices, data), n_cols = _keep_columns(indptr, indices, data, position), len(columns)
    if not _is_canonical(indptr, indices, data):
        clean = sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, n_cols), copy=True)
        clean.sum_duplicates()
        clean.eliminate_zeros()
        indptr, indices, data = clean.indptr.astype(np.int64), plain(clean.indices, np.int32), clean.data
    return Block(indptr, indices, data, n_cols)


@exact_kernel
def _in_bounds(indptr: np.ndarray, indices: np.ndarray, n_cols: int) -> bool:
    faults = 0
    for i in range(len(indptr) - 1):
        faults += indptr[i + 1] < indptr[i]
    largest = np.uint32(0)
    for p in range(len(indices)):
        largest = max(largest, np.uint32(indices[p]))
    return faults == 0 and (len(indices) == 0 or bool(largest < n_cols))


@exact_kernel
def _is_canonical(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray) -> bool:
    # Counting descents over the whole array vectorises; those at the start of a row are allowed.
    faults = 0
    for p in range(len(data)):
        faults += data[p] == 0
    later = indices[1:]
    for p in range(len(later)):
        faults += later[p] <= indices[p]
    for i in range(len(indptr) - 1):
        first = indptr[i]
        if 0 < first < indptr[i + 1]:
            faults -= indices[first] <= indices[first - 1]
    return faults == 0


@exact_kernel
def _keep_columns(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, position: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    new_indptr = np.empty_like(indptr)
    new_indices, new_data = np.empty(len(data) + 1, np.int32), np.empty(len(data) + 1, np.float32)
    new_indptr[0] = kept = 0
    for i in range(len(indptr) - 1):
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            column = position[np.uint32(indices[p])]
            # Writing first and advancing only on a hit avoids a branch that cannot be predicted.
            new_indices[np.uint64(kept)], new_data[np.uint64(kept)] = column, data[p]
            kept += column >= 0
        new_indptr[i + 1] = kept
    return new_indptr, new_indices[:kept].copy(), new_data[:kept].copy()


@exact_kernel
def _compress(dense: np.ndarray, n_stored: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    indptr = np.empty(len(dense) + 1, np.int64)
    indices, data = np.empty(n_stored + 1, np.int32), np.empty(n_stored + 1, np.float32)
    indptr[0] = kept = 0
    for i in range(dense.shape[0]):
        for j in range(dense.shape[1]):
            indices[np.uint64(kept)], data[np.uint64(kept)] = j, dense[i, j]
            kept += dense[i, j] != 0
        indptr[i + 1] = kept
    return indptr, indices[:kept], data[:kept]
